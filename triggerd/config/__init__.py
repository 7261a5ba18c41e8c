"""From files to the model: reading, other spellings, diagnostics and secrets."""
