"""Turn the files of other tools into triggers."""
