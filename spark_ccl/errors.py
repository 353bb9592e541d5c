"""The errors and the warning that users are meant to read."""


class InputError(ValueError):
    """The data or a setting cannot be used. The message names the cause and the way out."""


class ClusterError(RuntimeError):
    """The fit could not go on, through no fault of the settings."""


class ClusteringWarning(UserWarning):
    """The fit went on, but not as asked."""
