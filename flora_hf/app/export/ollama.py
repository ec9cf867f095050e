"""Running an export in an Ollama of our own, which shares no port, folder or setting with the user's."""

import subprocess
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from itertools import takewhile
from pathlib import Path
from typing import Any

import torch

from flora_hf.app.export import server
from flora_hf.app.export.image_prompts import ImagePrompt
from flora_hf.app.export.prompting import Prompting
from flora_hf.app.export.server import Reply, ServerError
from flora_hf.app.tasks.chat.turns import Conversation
from flora_hf.compat.versions import release_of

_MODEL = "export"
_FIRST_WITH_JINJA = (0, 30)


class Ollama:
    def __init__(
        self, program: str, variables: Mapping[str, str], port: int, prompting: Prompting, options: Any
    ) -> None:
        self._program, self._variables, self._port, self._prompting = program, variables, port, prompting
        self._options = options | {"temperature": 0, "repeat_penalty": 1, "num_thread": torch.get_num_threads()}
        version = server.request(port, "/api/version")["version"]
        self.title, self.reads_jinja = f"Ollama {version}", release_of(version) >= _FIRST_WITH_JINJA

    def create(self, modelfile: Path) -> None:
        """Create the model as a user does, and load it."""
        command = [self._program, "create", _MODEL, "-f", str(modelfile)]
        done = subprocess.run(command, env=self._variables, capture_output=True, encoding="utf-8", errors="replace")
        if done.returncode:
            raise ServerError(done.stderr.rpartition("Error:")[2].strip())
        self._post("generate", 1)

    def prompt(self, conversation: Conversation) -> str:
        """The text that the model gets. Ollama does not show its tokens."""
        turns = [turn | ({"tool_name": turn["name"]} if "name" in turn else {}) for turn in conversation.turns]
        answer = self._post("chat", 1, messages=turns, tools=conversation.tools, _debug_render_only=True)
        return answer["_debug_info"]["rendered_template"]

    def reply(self, text: str, length: int) -> tuple[Reply, int]:
        """Return the continuation of `text`, and the number of tokens that Ollama made of `text`."""
        return self._written(self._prompting.encode(text), "generate", length, prompt=text, raw=True)

    def reply_to_images(self, prompt: ImagePrompt, length: int) -> tuple[Reply, int]:
        reply, count = self._written(prompt.ids, "chat", length, messages=prompt.for_ollama())
        return reply._replace(images=prompt.images), count

    def _written(self, ids: list[int], path: str, length: int, **body: Any) -> tuple[Reply, int]:
        """Ollama names tokens by their text, so the reply is cut at the first that is only a part of a character."""
        answer = self._post(path, length, logprobs=True, **body)
        pieces = [entry["token"] for entry in answer.get("logprobs", [])]
        stopped = answer["done_reason"] == "stop"
        if len(pieces) + stopped < answer["eval_count"]:  # it drops a byte that is no UTF-8, and does not say where
            if length > 1:
                return self._written(ids, path, length // 2, **body)
            pieces, stopped = [], False
        known = [self._ids[piece] for piece in takewhile(self._ids.__contains__, pieces)]
        stopped = stopped and len(known) == len(pieces)
        return Reply(ids, known, stopped), answer["prompt_eval_count"]

    @cached_property
    def _ids(self) -> dict[str, int]:
        """Each token by its text. Some tokenizers drop a space at the start of a text, so another token goes first."""
        tokenizer, first = self._prompting.tokenizer, self._prompting.encode("a")[-1]
        ids, start = sorted(tokenizer.get_vocab().values()), len(self._prompting.decode([first]))
        texts = tokenizer.backend_tokenizer.decode_batch([[first, id] for id in ids], skip_special_tokens=False)
        return {text[start:]: id for id, text in zip(ids, texts, strict=True) if text[start:] and "\ufffd" not in text}

    def _post(self, path: str, length: int, **body: Any) -> Any:
        options = self._options | {"num_predict": length}
        return server.request(self._port, f"/api/{path}", body | {"model": _MODEL, "stream": False, "options": options})


@contextmanager
def ollama_server(program: str, prompting: Prompting, use_cpu: bool, scratch: Path) -> Iterator[Ollama]:
    (home := scratch / "ollama").mkdir()
    port, folders = server.free_port(), dict.fromkeys(("HOME", "USERPROFILE", "LOCALAPPDATA"), str(home))
    own = {"OLLAMA_HOST": f"{server.HOST}:{port}", "OLLAMA_MODELS": str(home / "models"), "OLLAMA_NO_CLOUD": "1"}
    variables = server.environment(**folders, **own)
    options = {"num_ctx": prompting.context} | ({"num_gpu": 0} if use_cpu else {})
    with server.serving([program, "serve"], variables, port, "/api/version", home / "log.txt"):
        yield Ollama(program, variables, port, prompting, options)
