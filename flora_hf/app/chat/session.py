"""Reading questions from a terminal or a pipe, and having each model answer them."""

import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

from huggingface_hub import constants

from flora_hf.app.chat.loading import load_model, load_tokenizer
from flora_hf.app.chat.options import ChatSettings
from flora_hf.app.chat.replies import Responder
from flora_hf.app.files.row_images import RowImage, find_image
from flora_hf.app.files.terminal import printable
from flora_hf.app.recipe.folder.chain import Run, chain_of
from flora_hf.messages import logger, missing_extra

CLEAR, EXIT, IMAGE = "/clear", "/exit", "/image"


def run_chat(settings: ChatSettings) -> None:
    run = Run.of(settings.model)
    if file := next(Path(run.folder).glob("*.gguf"), Path(run.folder) if run.folder.endswith(".gguf") else None):
        raise ValueError(f"{file} is for llama.cpp or Ollama. Open it there, or name the run that it was made from.")
    run.check_has_model()
    names = {"Model": settings.model}
    if settings.compare or settings.base:
        if not (base := settings.base or chain_of(run)[0].base or run.report.get("base")):
            raise ValueError(
                f"{settings.model} has no record of a base. Name the model to compare with, as --base NAME."
            )
        names["Base"] = base
    opening = [_image_at(path) for path in settings.image]
    tokenizers = {title: load_tokenizer(name) for title, name in names.items()}
    template, system = (
        tokenizers["Model"].chat_template,
        run.system_prompt if settings.system is None else settings.system,
    )
    if not template:
        logger.info("The model has no chat template, so it gets each line as it is, without earlier ones.")
    elif system:
        logger.info(f"System prompt: {printable(system)}")
    for tokenizer in tokenizers.values():  # both models get the same kind of prompt
        tokenizer.chat_template = template and (tokenizer.chat_template or template)
    Path(constants.HF_HOME).mkdir(parents=True, exist_ok=True)  # the system's temporary folder may be in memory
    with tempfile.TemporaryDirectory(dir=constants.HF_HOME, ignore_cleanup_errors=True) as scratch:
        models = {title: load_model(name, settings.use_cpu, Path(scratch)) for title, name in names.items()}
        responders = {
            title: Responder(names[title], models[title], tokenizers[title], system, settings) for title in names
        }
        (_converse if sys.stdin.isatty() else _answer_lines)(responders, opening)


def _image_at(path: str) -> RowImage:
    """A terminal puts quotes around the name of a file that is dragged into it."""
    if not find_spec("PIL"):
        raise ValueError(missing_extra("An image", "pillow", "images"))
    if not Path(path := path.strip().strip("'\"")).expanduser().is_file():
        raise ValueError(f"The image {path!r} is not a file on this machine. Give the path of one.")
    return find_image(path, Path())


def _names_image(line: str) -> bool:
    return line.partition(" ")[0] == IMAGE


def _converse(responders: Mapping[str, Responder], opening: Sequence[RowImage]) -> None:
    logger.info(
        f"Ctrl-C stops a reply, {IMAGE} FILE adds an image to the next question, {CLEAR} starts a new conversation, "
        f"and {EXIT} ends."
    )
    waiting = [*opening]
    for question in _typed():
        if question == CLEAR:
            _clear(responders)
            waiting = [*opening]
            continue
        try:
            if _names_image(question):
                waiting.append(_image_at(question.removeprefix(IMAGE)))
                continue
            images, waiting = waiting, []
            _answer(responders, question, images)
        except KeyboardInterrupt:
            print()
        except ValueError as error:
            logger.warning(str(error))


def _typed() -> Iterator[str]:
    with suppress(ImportError):
        import readline  # noqa: F401  (it gives `input` a history and arrow keys)
    with suppress(EOFError, KeyboardInterrupt):
        while (line := input("\n> ").strip()) != EXIT:
            if line:
                yield line


def _answer_lines(responders: Mapping[str, Responder], opening: Sequence[RowImage]) -> None:
    """Each question is a conversation of its own."""
    for stream, encoding in ((sys.stdin, "utf-8-sig"), (sys.stdout, "utf-8")):
        if hasattr(stream, "reconfigure") and not stream.isatty():  # Windows would take its legacy code page
            stream.reconfigure(encoding=encoding)
    waiting = [*opening]
    try:
        for question in filter(None, map(str.strip, sys.stdin)):
            if _names_image(question):
                waiting.append(_image_at(question.removeprefix(IMAGE)))
                continue
            _answer(responders, question, waiting)
            _clear(responders)
            waiting = [*opening]
    except UnicodeDecodeError as error:
        raise ValueError(f"The questions are not in UTF-8 ({error.reason}). Save them in that encoding.") from None


def _answer(responders: Mapping[str, Responder], question: str, images: Sequence[RowImage]) -> None:
    for title, responder in responders.items():
        if len(responders) > 1:
            print(f"{title + ':':7}", end="", flush=True)
        responder.reply(question, images)


def _clear(responders: Mapping[str, Responder]) -> None:
    for responder in responders.values():
        responder.history.clear()
