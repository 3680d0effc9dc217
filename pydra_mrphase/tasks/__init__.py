"""One pydra task for each algorithm: read, call, write.

Each module here whose name has no leading underscore defines one task, and is a step of
``mrphase``; the first line of its docstring is that step's help.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
