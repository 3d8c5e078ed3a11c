"""Stored files hold these digests, so no release may change them."""

import types

import numpy as np
import pandas as pd
from scipy import sparse

from skde.persistence._digest import digest


def test_the_digest_of_plain_data_never_changes():
    tables = pd.DataFrame({"a": [1, 2], "b": ["x", "y"]}), sparse.eye_array(2)
    others = {"b": {2, 1}, "a": types.SimpleNamespace(c=1j)}, None, b"x", np.nan, 10**30, object()
    assert digest([np.arange(3), tables, others]) == "sha256:1bd320b877ac2e0613d0e92930614ab9"
