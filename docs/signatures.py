"""Make the reference list each keyword of a function whose source ends in `**keywords`."""

import inspect
import re
from typing import Any

import griffe


class NamedKeywords(griffe.Extension):
    def on_function(self, *, func: griffe.Function, **_: Any) -> None:
        if not any("with_keywords" in str(each.value) for each in func.decorators):
            return
        named = [each for each in func.parameters if each.name != "keywords"]
        live = list(inspect.signature(griffe.dynamic_import(func.path)).parameters.values())
        for each in live[len(named) :]:
            kind = re.sub(r"(\w+\.)+", "", inspect.formatannotation(each.annotation))
            named.append(
                griffe.Parameter(
                    each.name,
                    annotation=kind,
                    kind=griffe.ParameterKind.keyword_only,
                    default=repr(each.default),
                )
            )
        func.parameters = griffe.Parameters(*named)
