"""Loading a processor where torchvision is missing. Most take images with Pillow alone, and need it only for videos."""

from typing import Any

from transformers import AutoProcessor, ProcessorMixin
from transformers.utils import is_torchvision_available

from flora_hf.compat.patches import replace


class _NoVideo(str):
    """Takes the place of a video processor. It is a string, because a processor prints its parts as JSON."""


def load_without_video(name: str) -> Any:
    try:
        return AutoProcessor.from_pretrained(name, trust_remote_code=False)
    except (ImportError, ValueError, TypeError):
        if is_torchvision_available():
            raise
    check = ProcessorMixin.check_argument_for_proper_class

    def check_others(processor: Any, kind: str, part: Any) -> Any:
        return _NoVideo if isinstance(part, _NoVideo) else check(processor, kind, part)

    with replace(ProcessorMixin, check_argument_for_proper_class=check_others):
        return AutoProcessor.from_pretrained(name, trust_remote_code=False, video_processor=_NoVideo())
