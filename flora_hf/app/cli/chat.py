"""Talk to a run, an adapter or any model."""

import os
from collections.abc import Sequence

from flora_hf.app.chat.options import ChatSettings
from flora_hf.app.cli.parser import CommandParser

USAGE = "flora-hf chat FOLDER [--compare] ..."
_PIPES = "Each line of a piped input is a question of its own, and only the replies go to the standard output."


def main(arguments: Sequence[str]) -> None:
    parser = CommandParser("flora-hf chat", description=__doc__, epilog=_PIPES, allow_abbrev=False)
    parser.add_argument("model", metavar="FOLDER", type=os.path.expanduser, help="a folder, or a name on the hub")
    parser.add_argument("--compare", action="store_true", help="show the base model's reply too")
    parser.add_argument("--base", type=os.path.expanduser, help="compare with this model")
    parser.add_argument("--system", help="a system prompt in place of the run's; an empty one sends none")
    parser.add_argument("--image", action="append", default=[], help="a file to show with the first question")
    parser.add_argument("--max_new_tokens", type=int, default=ChatSettings.max_new_tokens, help="of a reply")
    parser.add_argument("--temperature", type=float, help="0 is greedy; by default the model's own settings apply")
    parser.add_argument("--use_cpu", action="store_true", help="leave the GPU alone")
    settings = ChatSettings(**vars(parser.parse_args(arguments)))

    from flora_hf.app.chat.session import run_chat

    run_chat(settings)
