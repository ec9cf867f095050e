"""An argument parser whose errors reach `main`, like all others."""

import argparse
from typing import NoReturn


class CommandParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(message)
