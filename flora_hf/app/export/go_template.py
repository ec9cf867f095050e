"""A chat template in Ollama's language, which is Go's, rebuilt from what the Jinja template writes.

A prompt is a sequence of items (user, assistant, call, tool) with a separator before each, and one at the end. The
separators are read off probe conversations, for each pair of items and each value of `_CONDITIONS`.
"""

import calendar
import json
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

from flora_hf.app.export.prompting import Prompting, calling, probe_tool
from flora_hf.app.tasks.chat.reasoning import REASONING, THOUGHT
from flora_hf.app.tasks.chat.template import shared_length
from flora_hf.app.tasks.chat.turns import Conversation, Turn

_CONDITIONS = "$is_current", "$system", "$.Tools", "$.Think", "$thinking"  # current: from the last user turn on
_TEXTS = {"system": "ProbeSystem", "user": "ProbeUser", "assistant": "ProbeAssistant", "tool": "ProbeResult"}
_NAME, _TOOLS, _DATE = "probe_name", "ProbeTools", "ProbeDate"
# In front of a template, this makes it write the format of a date between two marks, in place of today's date.
_MARKED_DATE = "{% macro strftime_now(form) %}" + _DATE + "{{ form }}" + _DATE + "{% endmacro %}"
_ARGUMENTS = {"probe_one": "ProbeOne", "probe_two": "ProbeTwo"}
_LISTED = [probe_tool("first"), probe_tool("second")]
# u is a user, a an assistant and t a tool's result. c calls a tool, p calls two, and w calls one with some words.
_PLAIN_PROBES, _TOOL_PROBES = ("u", "uauau"), ("uct", "uptt", "uwt", "uctct", "uctau", "uctctau", "upttau", "uwtau")
_JSON_FORMS: tuple[dict[str, Any], ...] = {}, {"separators": (",", ":")}, {"indent": 2}, {"indent": 4}

_EACH_BYTE = "{{ $text := . }}{{ range $i := len . }}{{ $c := slice (slice $text $i) 0 1 }}"
_TRIM = (
    '{{ define "trim" }}{{ $space := "" }}{{ $begun := false }}' + _EACH_BYTE + '{{ if eq $c " " "\\n" "\\t" "\\r" }}'
    "{{ $space = print $space $c }}{{ else }}{{ if $begun }}{{ $space }}{{ end }}{{ $c }}{{ $begun = true }}"
    '{{ $space = "" }}{{ end }}{{ end }}{{ end }}'
)
# Ollama's own JSON of a tool has `required` before `properties`.
_FUNCTION_JSON = (
    '{{ $f := $tool.Function }}{{ $required := "" }}{{ if $f.Parameters.Required }}'
    '{{ $required = print `,"required":` (json $f.Parameters.Required) }}{{ end }}'
    '{{ $json := print `{"name":` (json $f.Name) `,"description":` (json $f.Description) `,"parameters":{"type":` '
    '(json $f.Parameters.Type) `,"properties":` (print $f.Parameters.Properties) $required `}}` }}'
)


class _Piece(NamedTuple):
    """A pattern for what the Jinja template writes for a probe, and the Go that writes it for any conversation."""

    pattern: str
    go: str


class GoTemplate:
    """`default_system` is used where a conversation has no system turn.

    Attributes:
        needs_parser: Whether it has tool calls that are not JSON, which Ollama only reads with a PARSER.
    """

    def __init__(self, prompting: Prompting, has_parser: bool = False, default_system: str | None = None) -> None:
        self._prompting, self._default_system, self._definitions = prompting, default_system, dict[str, str]()
        self._has_json_calls = False
        self._tools, self._call = self._find_tools(), self._find_call()
        if not (self._tools and self._call and (self._has_json_calls or has_parser)):
            self._tools = self._call = None
        self.needs_parser = bool(self._call) and not self._has_json_calls
        self._separators: dict[tuple[str, str], dict[tuple[bool, ...], str]] = defaultdict(dict)
        thinks = (True, False) if prompting.thinks else (False,)
        for system, tools, think, thought in product((False, True), {False, bool(self._tools)}, thinks, thinks):
            for letters in _PLAIN_PROBES + (_TOOL_PROBES if tools else ()):
                for pair, is_current, text in self._read(letters, self._render(letters, system, tools, think, thought)):
                    self._separators[pair].setdefault((is_current, system, tools, think, thought), text)
        if ("", "user") not in self._separators:
            raise ValueError("The chat template refuses a plain conversation, so Ollama cannot use it. Use --to gguf.")

    def text(self) -> str:
        has_words = (
            "or $m.Content (not $m.ToolCalls)" if ("assistant", "call") in self._separators else "not $m.ToolCalls"
        )
        call = (
            "{{ range $call := $m.ToolCalls }}" + self._item("call", self._call.go) + "{{ end }}" if self._call else ""
        )
        system = f"or .System {_quoted(self._default_system)}" if self._default_system else ".System"
        lines = [
            f'{{{{ $system := {system} }}}}{{{{ $previous := "" }}}}{{{{ $thinking := "" }}}}{{{{ $last := 0 }}}}',
            '{{ range $i, $m := .Messages }}{{ if eq $m.Role "user" }}{{ $last = $i }}{{ end }}{{ end }}',
            "{{ range $i, $m := .Messages }}{{ $is_current := ge $i $last }}{{ $thinking = $m.Thinking }}",
            '{{ if eq $m.Role "user" }}' + self._item("user"),
            '{{ else if eq $m.Role "tool" }}' + self._item("tool"),
            f'{{{{ else if eq $m.Role "assistant" }}}}{{{{ if {has_words} }}}}' + self._item("assistant") + "{{ end }}",
            call + "{{ end }}" + self._hints() + "{{ end }}",
            self._separator("end"),
        ]
        return "\n".join("{{-" + line[2:] for line in (*lines, *self._definitions.values()))

    def _item(self, kind: str, go: str | None = None) -> str:
        return self._separator(kind) + (go or self._content(kind, "$m.Content")) + f'{{{{ $previous = "{kind}" }}}}'

    def _separator(self, kind: str) -> str:
        return "".join(
            f'{{{{ if eq $previous "{previous}" }}}}{self._chosen(texts, _CONDITIONS)}{{{{ end }}}}'
            for (previous, own), texts in self._separators.items()
            if own == kind
        )

    def _chosen(self, texts: Mapping[tuple[bool, ...], str], conditions: Sequence[str]) -> str:
        """Nested ifs, on only those conditions that the text depends on."""
        if not conditions:
            return self._go(texts[()])
        yes, no = ({key[1:]: text for key, text in texts.items() if key[0] == side} for side in (True, False))
        if all(no.get(key, text) == text for key, text in yes.items()):
            return self._chosen(yes | no, conditions[1:])
        branches = (self._chosen(side, conditions[1:]) for side in (yes, no))
        return f"{{{{ if {conditions[0]} }}}}" + "{{ else }}".join(branches) + "{{ end }}"

    def _go(self, separator: str) -> str:
        actions = {_TEXTS["system"]: self._content("system", "$system"), THOUGHT: "{{ $thinking }}"}
        actions |= {_TOOLS: self._tools.go, _NAME: "{{ $m.ToolName }}"} if self._tools else {}
        parts = re.split(f"({'|'.join(actions)}|{_DATE}.*?{_DATE})", separator)
        return "".join(
            _date(part.replace(_DATE, "")) if part.startswith(_DATE) else actions.get(part) or literal(part)
            for part in parts
        )

    def _content(self, role: str, variable: str) -> str:
        turns = [{"role": own, "content": f"{_TEXTS[own]}\t"} for own in ("system", "user", "assistant", "user")]
        text = self._prompting.render(Conversation(turns))
        if _TEXTS[role] not in text or f"{_TEXTS[role]}\t" in text:
            return f"{{{{ {variable} }}}}"
        self._definitions["trim"] = _TRIM
        return f'{{{{ template "trim" {variable} }}}}'

    def _hints(self) -> str:
        """Ollama finds the tags of reasoning and of calls by the text around these two fields. It never runs this."""
        hints = "{{ .Thinking }}".join(map(literal, self._prompting.reasoning.tags)) if self._prompting.thinks else ""
        hints = "{{ if false }}" + hints + "{{ end }}" if hints else ""
        if self._call:
            prompt, called = (self._render(letters, tools=True) for letters in ("u", "uct"))
            opening = called[shared_length(prompt, called) :].partition(_NAME)[0]
            tag = opening.rpartition(self._prompting.reasoning.tags[1])[2].partition("{")[0].strip()
            hints += "{{ if false }}{{ if .ToolCalls }}" + literal(tag) + "{{ end }}{{ end }}"
        return hints

    def _render(
        self, letters: str, system: bool = False, tools: bool = False, think: bool = True, thought: bool = False
    ) -> str:
        prompting = self._prompting
        turns = [{"role": "system", "content": _TEXTS["system"]}] if system else []
        for turn in map(_turn, letters):
            has_thought = thought and turn["role"] == "assistant" and prompting.reasoning.place
            turns.append(prompting.reasoning.write(turn | {REASONING: THOUGHT}) if has_thought else turn)
        is_off = prompting.thinks and not think
        off = {name: not on for name, on in prompting.mode.on.items() if is_off and isinstance(on, bool)}
        conversation = Conversation(turns, _LISTED if tools else None)
        template = _MARKED_DATE + prompting.tokenizer.get_chat_template(tools=conversation.tools)
        return prompting.render(conversation, chat_template=template, **off)

    def _read(self, letters: str, text: str) -> Iterator[tuple[tuple[str, str], bool, str]]:
        """Yield the two items around each separator, whether it is in the current round, and its text."""
        items = {"u": ["user"], "a": ["assistant"], "t": ["tool"], "c": ["call"], "p": ["call", "call"]}
        kinds = [kind for letter in letters for kind in items.get(letter, ["assistant", "call"])]
        patterns = [self._call.pattern if kind == "call" and self._call else _TEXTS[kind] for kind in kinds]
        text = re.sub(self._tools.pattern, _TOOLS, text) if self._tools else text
        if found := re.fullmatch("(.*?)" + "(.*?)".join(patterns) + "(.*)", text, re.DOTALL):
            last = len(kinds) - 1 - kinds[::-1].index("user")
            for index, pair in enumerate(zip(["", *kinds], [*kinds, "end"], strict=True)):
                yield pair, index >= last, found[index + 1]

    def _find_tools(self) -> _Piece | None:
        text = self._render("u", tools=True)
        for is_whole, form in product((True, False), _JSON_FORMS):
            one, two = (re.escape(json.dumps(tool if is_whole else tool["function"], **form)) for tool in _LISTED)
            if found := re.search(f"{one}(.*?){two}", text, re.DOTALL):
                whole = '(print `{"type":"function","function":` $json `}`)' if is_whole else "$json"
                between = "{{ range $n, $tool := $.Tools }}{{ if $n }}" + literal(found[1]) + "{{ end }}"
                return _Piece(re.escape(found[0]), between + _FUNCTION_JSON + self._json(whole, form) + "{{ end }}")
        return None

    def _find_call(self) -> _Piece | None:
        text, name = self._render("uct", tools=True), "{{ $call.Function.Name }}"
        for form in _JSON_FORMS:
            if found := re.search(f"{_NAME}(.*?){re.escape(json.dumps(_ARGUMENTS, **form))}", text, re.DOTALL):
                self._has_json_calls, arguments = True, self._json("(print $call.Function.Arguments)", form)
                return _Piece(re.escape(found[0]), name + literal(found[1]) + arguments)
        words = _NAME, *(word for pair in _ARGUMENTS.items() for word in pair)
        if not (found := re.search("(.*?)".join(words), text, re.DOTALL)):
            return None
        first, middle, between, _ = found.groups()
        opening = next(first[at:] for at in range(len(first) + 1) if between.endswith(first[at:]))
        if not text[found.end() :].startswith(closing := between.removesuffix(opening)):
            return None
        value = '{{ if eq (printf "%T" $value) "string" }}{{ $value }}{{ else }}'
        value += self._json("(json $value)", {}) + "{{ end }}"
        pair = literal(opening) + "{{ $key }}" + literal(middle) + value + literal(closing)
        pairs = "{{ range $key, $value := $call.Function.Arguments }}" + pair + "{{ end }}"
        return _Piece(re.escape(found[0] + closing), name + literal(first.removesuffix(opening)) + pairs)

    def _json(self, compact: str, form: Mapping[str, Any]) -> str:
        """Go writes JSON without spaces. This puts them in, as `json.dumps` does with the arguments in `form`."""
        if "separators" in form:
            return f"{{{{ {compact} }}}}"
        marks, name = "{{ else if eq $c `,` }}, ", f"json{form.get('indent', '')}"
        if width := form.get("indent"):
            marks = (
                "{{ else if eq $c `,` }},{{ $line }}{{ else if eq $c `{` `[` }}{{ $c }}"
                f'{{{{ $line = print $line "{" " * width}" }}}}{{{{ $line }}}}{{{{ else if eq $c `}}` `]` }}}}'
                f'{{{{ $line = print "\\n" (slice $line {width + 1}) }}}}{{{{ $line }}}}{{{{ $c }}}}'
            )
        self._definitions[name] = (
            f'{{{{ define "{name}" }}}}'
            '{{ $quoted := false }}{{ $escaped := false }}{{ $line := "\\n" }}'
            + _EACH_BYTE
            + "{{ if $quoted }}{{ $c }}"
            '{{ $quoted = or $escaped (ne $c `"`) }}{{ $escaped = and (not $escaped) (eq $c `\\`) }}'
            "{{ else if eq $c `:` }}: "
            + marks
            + '{{ else }}{{ $c }}{{ $quoted = eq $c `"` }}{{ end }}{{ end }}{{ end }}'
        )
        return f'{{{{ template "{name}" {compact} }}}}'


def literal(text: str) -> str:
    """Go would read two braces as an action. A Modelfile ends a text at three quotes, and drops what is unprintable."""
    text = re.sub(r'\{(?=\{|\Z|[^\n -~])|"(?="")', lambda found: f"{{{{ {_quoted(found[0])} }}}}", text)
    return "".join(one if one.isprintable() or one == "\n" else f"{{{{ {_quoted(one)} }}}}" for one in text)


def _quoted(text: str) -> str:
    return '"' + "".join(one if one.isprintable() and one not in '"\\' else f"\\U{ord(one):08x}" for one in text) + '"'


def _turn(letter: str) -> Turn:
    if letter in "cpw":
        return calling(_NAME, _ARGUMENTS, 2 if letter == "p" else 1, _TEXTS["assistant"] if letter == "w" else "")
    role = {"u": "user", "a": "assistant", "t": "tool"}[letter]
    return {"role": role, "content": _TEXTS[role]} | (
        {"name": _NAME, "tool_call_id": "call00000"} if letter == "t" else {}
    )


def _date(form: str) -> str:
    """Ollama only has the day as 2000-12-31."""
    fields = {"%Y": "0 4", "%y": "2 4", "%m": "5 7", "%d": "8 10"}
    actions = {code: f"{{{{ slice currentDate {span} }}}}" for code, span in fields.items()}
    for code, names in (("%b", calendar.month_abbr), ("%B", calendar.month_name)):
        actions[code] = "".join(
            f'{{{{ if eq (slice currentDate 5 7) "{month:02}" }}}}{names[month]}{{{{ end }}}}' for month in range(1, 13)
        )
    return "".join(actions.get(part) or literal(part) for part in re.split("(%.)", form))
