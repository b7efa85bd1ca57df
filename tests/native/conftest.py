import importlib.util
import shutil

# With a compiler at hand, a missing extension is a failed build, and these tests then fail.
if not importlib.util.find_spec("_lsketch_native") and not shutil.which("c++"):
    collect_ignore = ["test_kernels.py", "test_installations.py"]
