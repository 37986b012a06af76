"""What makes a method converge from afar: which steps it accepts, and how it adapts."""
