"""An argument parser that raises its errors, so that `main` reports them like any other mistake."""

import argparse
from typing import NoReturn


class CommandParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(message)
