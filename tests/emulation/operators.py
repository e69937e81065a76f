"""Running a graph of libpnen's operators: in this process, or in one on an emulated CPU, which runs this file."""

import ctypes
import os
import pickle
import subprocess
import sys

import onnxruntime as ort

from pnen_runtime import PnenError, native


def run_graph(graph, feeds, precision, threads):
    options = ort.SessionOptions()
    options.intra_op_num_threads = 3
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    options.add_session_config_entry("pnen.precision", precision)
    options.add_session_config_entry("pnen.threads", str(threads))
    options.register_custom_ops_library(str(native.ops_library_path()))
    return ort.InferenceSession(graph, options).run(None, feeds)[0]


def probe(precision="fp32"):
    ask = ctypes.CDLL(str(native.ops_library_path())).pnen_ops_probe
    if ask(ctypes.c_bool(precision == "bf16"), ctypes.byref(answer := ctypes.c_char_p())):
        raise PnenError(answer.value.decode())
    return answer.value.decode()


class Here:
    probe, run_graph = staticmethod(probe), staticmethod(run_graph)


class Emulated:
    """The same two calls, in the Python that `command` starts."""

    def __init__(self, *command):
        self._process = subprocess.Popen([*command, __file__], stdin=subprocess.PIPE, stdout=subprocess.PIPE)

    def probe(self, *arguments):
        return self._call("probe", arguments)

    def run_graph(self, *arguments):
        return self._call("run_graph", arguments)

    def close(self):
        self._process.communicate()
        assert self._process.returncode == 0

    def _call(self, name, arguments):
        pickle.dump((name, arguments), self._process.stdin)
        self._process.stdin.flush()
        result, error = pickle.load(self._process.stdout)
        if error:
            raise RuntimeError(error)
        return result


def serve():
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a library prints must not land among the replies
    while sys.stdin.buffer.peek():
        name, arguments = pickle.load(sys.stdin.buffer)
        try:
            reply = getattr(Here, name)(*arguments), None
        except Exception as error:
            reply = None, str(error)
        pickle.dump(reply, replies)
        replies.flush()


if __name__ == "__main__":
    serve()
