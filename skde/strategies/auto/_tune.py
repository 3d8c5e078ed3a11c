import os
_T = eval(f"dict({os.environ.get('T', '')})")
def T(name, default):
    return _T.get(name, default)
