"""Pickles name classes and functions by module, so the modules that released ones name must resolve."""

import sys

from ._local import cache, scope, snapshot

for _name, _module in {"_cache": cache, "_scope": scope, "_snapshot": snapshot}.items():
    sys.modules[f"{__package__}.{_name}"] = _module
