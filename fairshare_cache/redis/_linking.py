"""Joining an operation's Lua files into one script.

Redis defines a script's functions anew on every run, which would take more time than the work that they do.
So each shared file becomes a table that defines a function when it is first called.
"""

import re
from typing import Final

_NEEDS: Final = re.compile(r"^ *-- needs: (.+)$", re.MULTILINE)
_FUNCTION: Final = re.compile(r"^local function (\w+)(\(.*?^end)$", re.MULTILINE | re.DOTALL)
# Comments and strings come first, so that they are passed over. So are fields, and keys of tables.
_WORD: Final = re.compile(r"""--.*|'[^'\n]*'|"[^"\n]*"|(?s:\[\[.*?\]\])|(?<![\w.])(\w+)\b(?! =[^=])""")
_BRANCH: Final = "function_name == '{name}' then own_functions.{name} = function{rest}"
_ON_FIRST_USE: Final = """
local {table} -- declared first, so that its functions can call each other through it
{table} = setmetatable({{}}, {{__index = function(own_functions, function_name)
if {branches} end
return own_functions[function_name]
end}})
"""


def joined(part: str, files: dict[str, str], included: set[str]) -> str:
    """A file's text, with each `-- needs:` line replaced by those of its files that are not yet included."""
    if part in included:
        return ""
    included.add(part)
    return _NEEDS.sub(
        lambda line: "\n".join(joined(name, files, included) for name in line[1].split()), files[part]
    )


def defining_on_first_use(files: dict[str, str]) -> dict[str, str]:
    """Rewrite the files. No variable in any of them may have the name of a shared function."""
    rewritten = dict(files)
    tables: dict[str, str] = {}  # by function
    for part, text in files.items():
        functions = dict(_FUNCTION.findall(text))
        if len(functions) > 1 and not part.startswith("operations/"):
            tables |= dict.fromkeys(functions, f"_{part}")
            branches = [_BRANCH.format(name=name, rest=rest) for name, rest in functions.items()]
            definitions = _ON_FIRST_USE.format(table=f"_{part}", branches="\nelseif ".join(branches))
            rewritten[part] = _FUNCTION.sub("", text) + definitions

    def qualified(word: re.Match[str]) -> str:
        return f"{tables[word[1]]}.{word[1]}" if word[1] in tables else word[0]

    return {part: _WORD.sub(qualified, text) for part, text in rewritten.items()}
