"""Running a graph of libpnen's operators: in this process, or in one on an emulated CPU, which runs this file."""

import os
import pickle
import subprocess
import sys

from pnen_runtime.backends import cpu
from pnen_runtime.backends.session import onnxruntime


def run_graph(graph, feeds, precision, threads):
    ort = onnxruntime()
    options = ort.SessionOptions()
    options.intra_op_num_threads = 3
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    options.add_session_config_entry("pnen.precision", precision)
    options.add_session_config_entry("pnen.threads", str(threads))
    options.register_custom_ops_library(str(cpu.ops_library_path()))
    return ort.InferenceSession(graph, options).run(None, feeds)[0]


class Here:
    probe, run_graph = staticmethod(cpu.probe_kernels), staticmethod(run_graph)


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
