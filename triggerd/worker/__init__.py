"""`triggerd worker`: a runner on another machine, which the daemon reaches through the broker."""
