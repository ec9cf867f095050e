"""Finding llama.cpp's programs, and making a GGUF file with them."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

CONVERTER, QUANTIZER, SERVER = "convert_hf_to_gguf.py", "llama-quantize", "llama-server"
FITTING_VERSIONS = (
    "The converter in the source of llama-cpp-python 0.3.38 is known to fit llama.cpp b9222 and Ollama 0.24. For a "
    "newer model, update the program and the clone together."
)
_BUILT_IN = ("", "bin", "build/bin", "build/bin/Release")
_SHOWN_LINES = 3


class LlamaCpp:
    """Looks in `folder`, and then on the PATH. It raises at once if something that will be needed is missing."""

    def __init__(self, folder: Path | None, quantize: str | None) -> None:
        if folder and not folder.is_dir():
            raise ValueError(f"--llama_cpp {folder} is not a folder.")
        places = [str(folder / part) for part in _BUILT_IN if folder] + os.get_exec_path()
        found = next((path for place in places if place and (path := Path(place) / CONVERTER).is_file()), None)
        if found is None:
            raise ValueError(
                f"llama.cpp's {CONVERTER} is neither in --llama_cpp nor on the PATH. Run `git clone --depth 1 "
                "https://github.com/ggml-org/llama.cpp` and `pip install sentencepiece protobuf`, and pass "
                "--llama_cpp llama.cpp. Do not install its requirements.txt, which would replace your torch."
            )
        self.converter, self.quantize = found.resolve(), quantize
        self._quantizer, self.server = (shutil.which(one, path=os.pathsep.join(places)) for one in (QUANTIZER, SERVER))
        if quantize and not self._quantizer:
            raise ValueError(
                f"--quantize needs llama.cpp's {QUANTIZER}, which is neither in --llama_cpp nor on the PATH. Install "
                "it with `brew install llama.cpp`, `winget install llama.cpp` or `conda install -c conda-forge "
                "llama.cpp`, or drop --quantize."
            )
        if quantize and (kinds := self._kinds()) and quantize.upper() not in kinds:
            raise ValueError(f"llama.cpp has no --quantize {quantize}. Choose from: {', '.join(kinds).lower()}.")

    def convert(self, model: Path, file: Path, outtype: str, name: str, *flags: str) -> None:
        arguments = model, "--outfile", file, "--outtype", outtype, "--model-name", name, *flags
        _run(CONVERTER, sys.executable, self.converter, *arguments)

    def convert_without_mtp(self, model: Path, file: Path, outtype: str, name: str) -> None:
        """Leave out the head that predicts several tokens. The converter refuses that flag for most architectures."""
        try:
            self.convert(model, file, outtype, name, "--no-mtp")
        except ValueError as error:
            if "mtp" not in str(error):
                raise
            self.convert(model, file, outtype, name)

    def server_version(self) -> str:
        done = subprocess.run([str(self.server), "--version"], capture_output=True, text=True, errors="replace")
        return next((line for line in (done.stdout + done.stderr).splitlines() if line.startswith("version")), "")

    def quantize_file(self, source: Path, file: Path) -> None:
        _run(QUANTIZER, self._quantizer, source, file, self.quantize)

    def _kinds(self) -> list[str]:
        """Its help lists them in lines such as "15  or  Q4_K_M  : ..."."""
        done = subprocess.run([str(self._quantizer), "--help"], capture_output=True, text=True, errors="replace")
        lines = (line.split() for line in (done.stdout + done.stderr).splitlines())
        return [words[2] for words in lines if len(words) > 2 and words[0].isdigit() and words[1] == "or"]


def _run(title: str, *command: object) -> None:
    done = subprocess.run(
        [*map(str, command)], capture_output=True, text=True, errors="replace", stdin=subprocess.DEVNULL
    )
    if done.returncode:
        last = " ".join((done.stderr or done.stdout).strip().splitlines()[-_SHOWN_LINES:])
        advice = "Install that with pip." if "ModuleNotFound" in last else "A newer llama.cpp may know this model."
        raise ValueError(f"llama.cpp's {title} failed: {last} {advice}")
