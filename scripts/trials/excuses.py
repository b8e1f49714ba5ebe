"""The cause of each warning, and the numbers that it excuses: only those that it names."""

import re

import numpy as np

# Each cause, and the words that tell it.
CAUSES = {
    "failures": "of the samples have no stable solution",
    "rare failures": "^no sample fails, but",
    "several states": "^the problem has several stable states",
    "model": "measured model error|times reduction.tolerance|^the model (fails|has a solution)",
    "mesh of failures": "^the mesh decides whether",
    "finer precision": "the finer problem failed .*round-off",
    "mesh": "has a mesh error|^the mesh error may move",
    "heavy tail": "has so heavy a tail",
    "beyond the samples": "quantile lies beyond all",
    "unchecked": "^no full solve lies as far out",
    "cut tails": "^the parameters' default bounds",
    "narrow feature": "too coarse for a narrow feature",
    "box": "is off the mesh lines",
    "interpolation": "interpolation terms leave",
    "lost variance": "keeps only",
    "coarse field": "under-resolved",
    "unjoined": "share no nodes",
    "rule": "^training.rule: ",
    "round-off": "round-off may change the solution",
    "round-off of a flux": "round-off may change the flux",
    "hidden variation": "^round-off and the solvers",
}
# The kinds of number. "values" are the model's at single points, "errors" are standard errors,
# "solves" are the run's full solves, and "mesh" is what the mesh does to an output.
_TAILS = ("quantiles", "exceedance")
_OF_MODEL = ("values", "mean", "std", "sobol", *_TAILS)
_KINDS = (*_OF_MODEL, "errors", "solves", "mesh", "mesh tails", "failed_share")
# A clause of a sentence; the kinds that it excuses; and whether it does so for unnamed outputs.
_CLAUSES = (
    (r"the output \S+ has a measured model error[^;]*", _OF_MODEL, False),
    (r"(^the measured model error|measured model error of [^;]*; it) may move[^;]*", _TAILS, False),
    (r"the output \S+ has a mesh error[^;]*", ("mesh", "mesh tails"), False),
    (r"(^the mesh error|has a mesh error[^;]*; it) may move[^;]*", ("mesh tails",), False),
    (r"the model (fails at|has a solution at)", ("failed_share",), True),
    (r"Sobol indices are rough", ("sobol",), True),
    (r"the tail of .* only quantiles hold", ("values", "mean", "std", "errors"), False),
    (r".*has so heavy a tail[^;]*", ("errors", "std", "sobol"), False),
    (r"^no full solve lies as far out[^;]*", _TAILS, False),
    (r"round-off may change the solution", _KINDS, True),
    (r"round-off may change the flux[^;]*", _KINDS, False),
    (r"^round-off and the solvers[^;]*", ("std", "sobol"), False),
)


def cause_of(sentence):
    return next((cause for cause, words in CAUSES.items() if re.search(words, sentence)), None)


def named_in(text):
    return re.findall(r'"(\w+)"', text)


class Excuses:
    """`excuses[kind]`, (S,): for which outputs a warning has spoken of that kind of number."""

    def __init__(self, sentences, labels):
        self.causes = [*map(cause_of, sentences)]
        self._spoken = {kind: np.zeros(len(labels), dtype=bool) for kind in _KINDS}
        for pattern, kinds, is_general in _CLAUSES:
            for found in filter(None, (re.search(pattern, each) for each in sentences)):
                for kind in kinds:
                    self._spoken[kind] |= np.isin(labels, named_in(found[0])) | is_general

    def __getitem__(self, kind):
        return self._spoken[kind]
