"""`--to gguf` and `--to ollama`: convert the model, run the file in that program, and have llama.cpp score it."""

import shutil
from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import torch
from transformers import AutoTokenizer

from flora_hf.app.export import check
from flora_hf.app.export.check import NO_CHECK, Difference
from flora_hf.app.export.conversion import Converted, convert
from flora_hf.app.export.gain import Gain
from flora_hf.app.export.job import ExportJob
from flora_hf.app.export.llama_cpp import FITTING_VERSIONS, LlamaCpp
from flora_hf.app.export.llama_server import LlamaServer, llama_server
from flora_hf.app.export.modelfile import MODELFILE, modelfile, prompt_formats, unchecked_format
from flora_hf.app.export.ollama import Ollama, ollama_server
from flora_hf.app.export.options import PROGRAMS
from flora_hf.app.export.prompting import Prompting
from flora_hf.app.export.server import Reply, ServerError
from flora_hf.app.export.targets import write_model
from flora_hf.app.weights.blockwise import Blockwise
from flora_hf.messages import logger

SCORED_TOKENS = 1024  # of the held-out replies. llama.cpp scores them no faster than it writes.


def export_gguf(job: ExportJob, llama_cpp: LlamaCpp, is_chat: bool, folder: Path) -> dict[str, Any]:
    """Return the figures for the report."""
    (model := job.scratch / "model").mkdir()
    write_model(job, model)
    tokenizer, rows = AutoTokenizer.from_pretrained(model, trust_remote_code=False), [run.rows for run in job.runs]
    prompting = Prompting(tokenizer, job.trained.model.generation_config, is_chat, job.system_prompt, rows)
    target = _Target(job, llama_cpp, prompting, convert(job, llama_cpp, prompting, model, folder))
    shutil.rmtree(model)
    if torch.cuda.is_available():  # the server needs that memory
        torch.cuda.empty_cache()
    try:
        return target.finish()
    except ServerError as error:
        problem = f"{target.title} cannot run the file that {llama_cpp.converter} wrote: {error}"
        raise ValueError(f"{problem} {FITTING_VERSIONS} {NO_CHECK}") from None


class _Target:
    """`title` is the program's name, with its version once that is known."""

    def __init__(self, job: ExportJob, llama_cpp: LlamaCpp, prompting: Prompting, converted: Converted) -> None:
        self._job, self._llama_cpp, self._prompting = job, llama_cpp, prompting
        self._file, self._architecture, self._projector = converted
        self.title = PROGRAMS[job.options.to]
        self._figures: dict[str, Any] = {"file": self._file.name, "name": job.name, "checked_in": None, "runs": []}

    def finish(self) -> dict[str, Any]:
        job, server = self._job, self._llama_cpp.server
        may_run = not (job.options.no_check or job.trained.config.is_encoder_decoder)  # neither server runs those
        if job.options.to == "gguf":
            if may_run and server:
                self._check_in_llama_cpp(server)
        else:
            if may_run and (ollama := shutil.which("ollama")):
                self._check_in_ollama(ollama)
            else:
                self._write_modelfile(unchecked_format(self._prompting, self._architecture))
            if may_run and server:
                self._measure_for_ollama(server)
        return self._figures | {"projector": self._projector.name if self._projector else None}

    def _check_in_llama_cpp(self, program: str) -> None:
        logger.info("Checking the file in llama.cpp ...")
        self.title = f"llama.cpp ({self._llama_cpp.server_version()})"
        with self._llama_server(program, *(["--mmproj", self._projector] if self._projector else [])) as server:
            self.title = server.title
            self._judge_prompts([*check.prompt_differences(server, self._prompting)])
            replies, scored = self._replies(server), self._scored(server)
        self._judge_replies(replies)
        self._measure(scored)

    def _check_in_ollama(self, program: str) -> None:
        logger.info("Checking the file in Ollama ...")
        with ollama_server(program, self._prompting, self._job.options.use_cpu, self._job.scratch) as server:
            self.title = server.title
            self._judge_prompts(self._choose_format(server))
            replies = self._replies(server)
        self._judge_replies(replies)

    def _measure_for_ollama(self, program: str) -> None:
        """Ollama cannot score a given text."""
        if not any(run.is_measured_by_a_server for run in self._job.runs):
            return
        try:
            with self._llama_server(program) as server:
                scored = self._scored(server)
        except ServerError as error:
            logger.warning(f"llama.cpp could not measure the gain: {error}")
        else:
            self._measure(scored)

    def _llama_server(self, program: str, *more: object) -> AbstractContextManager[LlamaServer]:
        files = ["--model", self._file, *more]
        return llama_server(program, files, self._prompting, self._job.options.use_cpu, self._job.scratch)

    def _choose_format(self, ollama: Ollama) -> list[Difference]:
        """Leave the Modelfile whose prompts are closest to the chat template's, and return how they differ."""
        formats, found = prompt_formats(self._prompting, self._architecture, ollama.reads_jinja), {}
        for title, lines in formats.items():
            self._create(ollama, lines)
            found[title] = [*check.prompt_differences(ollama, self._prompting)]
            if not found[title]:
                break
        best = min(found, key=lambda own: (sum(one.is_fatal for one in found[own]), len(found[own])))
        if best != title:
            self._create(ollama, formats[best])
        self._figures["prompt_format"] = best
        return found[best]

    def _create(self, ollama: Ollama, lines: str) -> None:
        try:
            ollama.create(self._write_modelfile(lines))
        except ServerError as error:
            if not (projector := self._projector) or self._job.has_images:
                raise
            self._projector = None
            ollama.create(self._write_modelfile(lines))
            projector.unlink()
            logger.warning(f"The export is text only, as {ollama.title} cannot load it with a projector: {error}")

    def _write_modelfile(self, lines: str) -> Path:
        names, path = [file.name for file in (self._file, self._projector) if file], self._file.with_name(MODELFILE)
        path.write_text(modelfile(names, self._prompting, lines), encoding="utf-8", newline="\n")
        return path

    def _replies(self, server: check.Server) -> list[Reply]:
        replies, differences = check.collect_replies(server, self._prompting)
        of_images, others = check.collect_image_replies(server, self._prompting) if self._projector else ([], [])
        self._judge([*differences, *others])
        return replies + of_images

    def _judge_prompts(self, differences: Sequence[Difference]) -> None:
        self._judge(differences, "--to gguf uses the model's own template." if self._job.options.to == "ollama" else "")
        count = len(self._prompting.probes)
        self._figures |= {"checked_in": self.title, "prompts": count, "same_prompts": count - len(differences)}

    def _judge_replies(self, replies: Sequence[Reply]) -> None:
        """Call it once the server has freed the device."""
        job, is_exact = self._job, not self._llama_cpp.quantize
        if job.runs:
            model, device = job.runs[-1].rows.blank_model(), job.runs[-1].rows.device
        else:
            model, device = Blockwise(job.trained, torch.float32), torch.device("cpu")
        of_images, replies = ([one for one in replies if bool(one.images) == kind] for kind in (True, False))
        if of_images:  # a server's pixels are not exactly the processor's
            found = [*check.reply_differences(of_images, self._prompting, model, job.values, device, False)]
            self._judge(found, "It may prepare images otherwise than the processor does. --to model has the processor.")
            unread = sum(not (one.tokens or one.stopped) for one in of_images)
            self._figures |= {
                "image_replies": len(of_images),
                "same_image_replies": len(of_images) - len(found) - unread,
            }
        differences = [*check.reply_differences(replies, self._prompting, model, job.values, device, is_exact)]
        self._judge(differences, FITTING_VERSIONS if is_exact else "A finer --quantize changes less.")
        self._figures |= {"replies": len(self._prompting.starts), "same_replies": len(replies) - len(differences)}

    def _judge(self, differences: Sequence[Difference], advice: str = FITTING_VERSIONS) -> None:
        """Differences quote the rows, so they are only shown, and not stored with the export."""
        if fatal := next((one.text for one in differences if one.is_fatal), None):
            raise ValueError(f"In {self.title}, this is not the model that was trained: {fatal}. {advice} {NO_CHECK}")
        for text in dict.fromkeys(one.text for one in differences):
            logger.warning(f"In {self.title}, {text}.")

    def _scored(self, server: LlamaServer) -> list[Any]:
        runs = [run for run in self._job.runs if run.is_measured_by_a_server]
        return [(run, *run.rows.scored_by(server.log_probs, SCORED_TOKENS // len(runs))) for run in runs]

    def _measure(self, scored: Sequence[Any]) -> None:
        """Score the base and the trained model on the same tokens, once the server has freed the device."""
        for run, rows, log_probs in scored:
            gain = Gain(run.name, rows, run.start, self._job.trained.read)
            self._figures["runs"].append(gain.figures(rows.loss_of(log_probs)))
