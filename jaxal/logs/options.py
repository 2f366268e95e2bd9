"""Names an option in a message as the caller writes it: an argument, or a flag."""

from contextvars import ContextVar

AS_FLAGS = ContextVar("as_flags", default=False)


def option(name: str, value: object = None) -> str:
    if not AS_FLAGS.get():
        return f"`{name}`" if value is None else f"{name}={value!r}".replace("'", '"')
    flag = "--" + name.replace("_", "-")
    if isinstance(value, list):
        value = ",".join(map(str, value))
    return flag if value is None or value is True else f"{flag} {value}"
