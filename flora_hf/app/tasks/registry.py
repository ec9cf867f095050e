"""The tasks by name. Each is imported on first use, so that the command line answers at once."""

from pkgutil import resolve_name
from typing import Any

from flora_hf.messages import suggest

TASKS = {
    "chat": "flora_hf.app.tasks.chat.task:Chat",
    "preference": "flora_hf.app.tasks.preference.task:Preference",
    "summarization": "flora_hf.app.tasks.summarization:Summarization",
    "translation": "flora_hf.app.tasks.translation:Translation",
    "language-modeling": "flora_hf.app.tasks.language_modeling:LanguageModeling",
    "text-classification": "flora_hf.app.tasks.text_classification:TextClassification",
    "image-classification": "flora_hf.app.tasks.image_classification:ImageClassification",
}


def find_task(name: str) -> Any:
    """Import and return the subclass of `Task` that has this name."""
    if name not in TASKS:
        raise ValueError(f"Unknown task {name!r}. {suggest(name, TASKS)}")
    return resolve_name(TASKS[name])
