"""Scripts on the public interface, to run and to copy."""
