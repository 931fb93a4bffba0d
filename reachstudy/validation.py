"""Checking the tables of a TOML file with pydantic, in words meant for the file's author."""

from collections.abc import Mapping
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from reachstudy.errors import InputError, suggest


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, defer_build=True)


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _as_whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


Item = TypeVar("Item")
Model = TypeVar("Model", bound=BaseModel)
Many = Annotated[list[Item], BeforeValidator(_as_list)]  # one value or a list
Number = Annotated[float, Field(allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
Whole = Annotated[int, BeforeValidator(_as_whole)]  # 2e5 is one


def plain(value: Any) -> Any:
    """NumPy values, tuples and ranges as the lists and numbers that TOML would give."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if hasattr(value, "columns") and hasattr(value, "to_dict"):  # a DataFrame
        return {str(name): list(value[name]) for name in value.columns}
    if hasattr(value, "__fspath__"):
        return str(value)
    return value.tolist() if hasattr(value, "tolist") else value


def validate(model: type[Model], raw: Any, key: str = "") -> Model:
    try:
        return model.model_validate(raw)
    except ValidationError as failure:
        # A mistyped key comes first, because it is the usual cause of a missing one.
        error = min(
            failure.errors(), key=lambda e: (e["type"] != "extra_forbidden", -len(e["loc"]))
        )
    field = str(error["loc"][0]) if error["loc"] else ""
    if error["type"] == "extra_forbidden":
        reason = f"unknown key; {suggest(field, model.model_fields)}"
        if key and "did you mean" not in reason:
            reason += " (keys of the whole study go above the first [table])"
    elif error["type"] == "missing":
        reason = "is missing; add it"
    elif error["type"] == "too_short" and not error["input"]:
        reason = "the list is empty; give at least one value"
    elif error["type"] in ("model_type", "dict_type"):
        reason = "should be a [table] of keys"
    else:
        wanted = error["msg"].removeprefix("Input ").replace(" after validation", "")
        reason = f"{wanted}; found {repr(error['input'])[:60]}"
    raise InputError(f"{'.'.join(filter(None, [key, field]))}: {reason}")
