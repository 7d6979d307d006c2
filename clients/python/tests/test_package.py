"""The package's README, and its generated code."""

import io
import re
import tempfile
from contextlib import redirect_stdout
from pathlib import Path

from google.protobuf.descriptor_pb2 import FileDescriptorProto, FileDescriptorSet
from grpc_tools import protoc
from support import ClientTest
from tierkv.v1 import cluster_pb2, kv_pb2

PACKAGE = Path(__file__).resolve().parents[1]


class Package(ClientTest):
    def test_the_readme_runs_as_written(self):
        blocks = re.findall(r"```python\n(.*?)```", (PACKAGE / "README.md").read_text(), re.DOTALL)
        with redirect_stdout(io.StringIO()) as output:
            exec("".join(blocks).replace("127.0.0.1:7420", self.serve().endpoint), {})
        lines = ["fruit/apple is red", "fruit/plum is blue", "put fruit/lime"]
        self.assertEqual(output.getvalue().splitlines(), [*lines, "[b'fruit/apple', b'fruit/fig']"])

    def test_the_generated_code_is_that_of_the_proto_files(self):
        self.check_generated("tierkv/v1/kv.proto", kv_pb2)
        self.check_generated("tierkv/v1/cluster.proto", cluster_pb2)

    def check_generated(self, proto, module):
        with tempfile.NamedTemporaryFile() as output:
            folder = PACKAGE.parents[1] / "proto"
            protoc.main(["protoc", f"-I{folder}", f"-o{output.name}", proto])
            (wanted,) = FileDescriptorSet.FromString(Path(output.name).read_bytes()).file
        for message in wanted.message_type:
            for field in message.field:
                field.ClearField("json_name")
        shipped = FileDescriptorProto.FromString(module.DESCRIPTOR.serialized_pb)
        self.assertTrue(shipped == wanted, "run scripts/generate-python.sh")
