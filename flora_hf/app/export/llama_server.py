"""Running a GGUF file in llama.cpp's server."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import takewhile
from pathlib import Path
from typing import Any

import torch

from flora_hf.app.export import server
from flora_hf.app.export.image_prompts import ImagePrompt
from flora_hf.app.export.prompting import Prompting
from flora_hf.app.export.server import Reply
from flora_hf.app.tasks.batches import IGNORED
from flora_hf.app.tasks.chat.turns import Conversation

_FORCING_BIAS = 1000.0


class LlamaServer:
    def __init__(self, port: int, prompting: Prompting) -> None:
        self._port, self._prompting = port, prompting
        self.title = f"llama.cpp {server.request(port, '/props')['build_info'].partition('-')[0]}"

    def prompt(self, conversation: Conversation) -> list[int]:
        body = {"messages": conversation.turns} | ({"tools": conversation.tools} if conversation.tools else {})
        return self._tokenize(self._post("/apply-template", **body)["prompt"])

    def reply(self, text: str, length: int) -> tuple[Reply, int]:
        """Return the continuation of `text`, and the number of tokens that the server made of `text`."""
        prompting = self._prompting
        own = self._tokenize(text.removeprefix(prompting.tokenizer.bos_token) if prompting.starts_with_bos else text)
        answer = self._complete(own, n_predict=length, return_tokens=True)
        stopped = answer["stop_type"] == "eos"
        return Reply(own, answer["tokens"][: -1 if stopped else None], stopped), len(own)

    def reply_to_images(self, prompt: ImagePrompt, length: int) -> tuple[Reply, int]:
        greedy = {"temperature": 0, "repeat_penalty": 1, "max_tokens": length, "logprobs": True, "top_logprobs": 1}
        answer = self._post("/v1/chat/completions", messages=prompt.for_openai(), **greedy)
        (choice,) = answer["choices"]
        written = [token["id"] for token in (choice.get("logprobs") or {}).get("content", [])]
        tokens = [*takewhile(lambda token: token not in self._prompting.stops, written)]
        # It leaves out a token that is only a part of a character, and what follows would then have the wrong start.
        is_whole = len(written) >= answer["usage"]["completion_tokens"] - (choice["finish_reason"] == "stop")
        reply = Reply(
            prompt.ids, tokens if is_whole else [], is_whole and choice["finish_reason"] == "stop", prompt.images
        )
        return reply, answer["usage"]["prompt_tokens"]

    def log_probs(self, ids: Sequence[int], labels: Sequence[int]) -> list[float | None]:
        """Of each label. None where there is none, and for a part of a character, for which the server gives none.

        The server scores only what it writes, so it is made to write each label, and reports the unbiased value.
        """
        result: list[float | None] = [None] * len(ids)
        for at in (at for at in range(1, len(ids)) if labels[at] != IGNORED):
            answer = self._complete(ids[:at], n_predict=1, n_probs=1, logit_bias=[[labels[at], _FORCING_BIAS]])
            written = answer.get("completion_probabilities", [])
            result[at] = next((token["logprob"] for token in written if token["id"] == labels[at]), None)
        return result

    def _tokenize(self, text: str) -> list[int]:
        return self._post("/tokenize", content=text, add_special=True)["tokens"]

    def _complete(self, ids: Sequence[int], **options: Any) -> Any:
        return self._post("/completion", prompt=ids, temperature=0, repeat_penalty=1, cache_prompt=True, **options)

    def _post(self, path: str, **body: Any) -> Any:
        return server.request(self._port, path, body)


@contextmanager
def llama_server(
    program: str, arguments: Sequence[object], prompting: Prompting, use_cpu: bool, scratch: Path
) -> Iterator[LlamaServer]:
    """`arguments` name the files."""
    port = server.free_port()
    command = [program, *arguments, "--jinja", "--host", server.HOST, "--port", port, "--offline", "--parallel", 1]
    command += ["--ctx-size", prompting.context, "--threads", torch.get_num_threads()]
    if use_cpu:
        command += ["--device", "none"]
    with server.serving(command, server.environment(), port, "/health", scratch / "llama-server.log"):
        yield LlamaServer(port, prompting)
