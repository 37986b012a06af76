"""`ptr.Tao`: running a TAO program."""
