"""The release, apart from the package's own module so that any layer can import it."""

__version__ = "0.4.0"
