"""Whether the saved model thinks by default. It does if its data has reasoning, unless the user has chosen."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from flora_hf.app.tasks.chat.reasoning import THINK, THOUGHT
from flora_hf.app.tasks.chat.template import QUESTION, Template


class _Switch(NamedTuple):
    """A variable that some templates have to turn thinking on and off."""

    name: str
    on: Any
    off: Any


_SWITCHES = (
    _Switch("enable_thinking", True, False),
    _Switch("thinking", True, False),
    _Switch("reasoning", True, False),
    _Switch("disable_reasoning", False, True),
    _Switch("thinking_mode", "thinking", "chat"),
    _Switch("reasoning_effort", "high", "none"),
    _Switch("reasoning_effort", "high", "no_think"),
)


class ThinkingMode:
    """Turns a template's thinking on and off, by changing the defaults that it is saved with.

    Args:
        template: The chat template.
        options: The user's values for variables of the template. They become defaults too.

    Attributes:
        is_off: Whether the template is now in a mode without thinking.
        is_adjustable: Whether the template has both modes, and the user has chosen neither.
        on: The variables that turn thinking on.
    """

    def __init__(self, template: Template, options: Mapping[str, Any]) -> None:
        self._template, self._options = template, dict(options)
        template.set_defaults(options)
        switches = [switch for switch in _SWITCHES if template.mentions(switch.name) and self._works(switch)]
        self.on = {switch.name: switch.on for switch in switches[:1]}
        self._off = {switch.name: switch.off for switch in switches[:1]}
        self.is_off = self._starts_off = bool(switches) and self._prompt({}) == self._prompt(self._off)
        self.is_adjustable = bool(switches) and not any(switch.name in options for switch in switches)

    def turn(self, on: bool) -> None:
        self.is_off = not on
        self._template.set_defaults(self._options | self._changes())

    def describe(self) -> str | None:
        """Say how the saved template's mode differs from the original's, if it does."""
        for name, value in self._changes().items():
            reason = "No reasoning is learned" if self.is_off else "The replies have reasoning"
            return (
                f"{reason}, so the model is trained with {name}={value!r}, which becomes the default of the saved chat "
                "template. --chat_template_kwargs sets another value."
            )
        return None

    def _changes(self) -> dict[str, Any]:
        return {} if self.is_off == self._starts_off else self._off if self.is_off else self.on

    def _works(self, switch: _Switch) -> bool:
        name, on, off = switch
        if isinstance(off, str) and THOUGHT.lower() in self._prompt({name: THOUGHT}).lower():
            return False  # the template prints any value, also one that its model has never seen
        thinking, plain = self._prompt({name: on}), self._prompt({name: off})
        return bool(thinking and plain) and thinking != plain and not plain.rstrip().endswith(THINK.opening.strip())

    def _prompt(self, variables: Mapping[str, Any]) -> str:
        return self._template.probe([QUESTION], None, True, **variables)
