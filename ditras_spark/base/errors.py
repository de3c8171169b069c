"""Errors that a user can act on. Each message names the file, the cause and the cure."""


class DitrasError(Exception):
    """A failure that the command line shows without a stack trace."""

    exit_code = 1


class ConfigError(DitrasError):
    """Wrong flags, arguments or config."""

    exit_code = 2


class DataError(DitrasError):
    """Input that cannot be used as it is."""

    exit_code = 3
