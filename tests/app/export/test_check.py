"""The check, on a server that runs the model in transformers and has one fault or none."""

import pytest
import torch
import transformers as hf

from flora_hf.app.export import check
from flora_hf.app.export.prompting import Prompting
from flora_hf.app.export.server import Reply
from flora_hf.app.weights.blockwise import Blockwise
from flora_hf.app.weights.stored import StoredModel
from tests.app.export import runs

SYSTEM = {"role": "system", "content": "You are Pip."}


class Server:
    def __init__(self, folder, fault):
        self.model, self.tokenizer, self.fault = runs.load(folder), hf.AutoTokenizer.from_pretrained(folder), fault
        if fault == "other weights":
            self.model.lm_head.weight.data = self.model.lm_head.weight.data.flip(0)

    def prompt(self, conversation):
        has_own = conversation.turns[0]["role"] == "system" or self.fault == "no system prompt"
        turns = conversation.turns if has_own else [SYSTEM, *conversation.turns]
        ids = self.tokenizer.apply_chat_template(turns, add_generation_prompt=True).input_ids
        return [*self.tokenizer.encode("<|im_"), *ids[1:]] if self.fault == "split marker" else ids

    def reply(self, text, length):
        ids, stop = self.tokenizer.encode(text), self.tokenizer.eos_token_id
        tokens = self.model.generate(torch.tensor([ids]), max_new_tokens=length, do_sample=False)[
            0, len(ids) :
        ].tolist()
        stopped = tokens[-1] == stop
        reply = Reply(ids, tokens[:-1] if stopped else tokens, stopped)
        faults = {"no stop": Reply(ids, [*reply.tokens, stop, 5], False), "early stop": Reply(ids, [], True)}
        return faults.get(self.fault, reply), len(ids) + (self.fault == "second BOS")


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (None, None),
        ("no system prompt", "with a question, the prompt has the tokens ['user'"),
        ("split marker", "where training had ['<|im_start|>'"),
        ("second BOS", "tokens, and had"),
        ("no stop", "does not stop at <|im_end|>"),
        ("early stop", "it writes '<|im_end|>', where the trained model writes"),
        ("other weights", "where the trained model writes"),
    ],
)
def test_each_fault_of_a_server_is_named_and_fails_the_export(run, fault, words, tmp_path):
    server, stored = Server(run.path, fault), StoredModel(str(run.path), tmp_path)
    prompting = Prompting(server.tokenizer, server.model.generation_config, True, SYSTEM["content"], [])
    replies, differences = check.collect_replies(server, prompting)
    differences += check.prompt_differences(server, prompting)
    model = Blockwise(stored, torch.float32)
    differences += check.reply_differences(replies, prompting, model, stored.read, torch.device("cpu"), True)
    if fault:
        assert words in next(one.text for one in differences if one.is_fatal)
    else:
        assert (len(replies), differences) == (3, [])
