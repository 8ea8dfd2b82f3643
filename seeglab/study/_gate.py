"""What may pass between a visitor's browser and the kernel behind the page."""

import json
from typing import Any

from jupyter_server.services.kernels.connection.base import deserialize_msg_from_ws_v1
from jupyter_server.services.kernels.connection.channels import ZMQChannelsWebsocketConnection

PROTOCOL = "v1.kernel.websocket.jupyter.org"
QUESTIONS = {"kernel_info_request", "comm_info_request", "comm_close"}
ANSWERS = {"kernel_info_reply", "comm_info_reply", "status", "comm_open", "comm_msg", "comm_close"}


def admitted(kind: str, content: dict[str, Any]) -> bool:
    """Whether a visitor may send this message: only what works the widgets that the page has."""
    if kind == "comm_open":  # any other target makes a new widget in the kernel
        return content["target_name"] == "jupyter.widget.control"
    return kind == "comm_msg" or kind in QUESTIONS


class Gate(ZMQChannelsWebsocketConnection):
    """A kernel's websocket that carries widget traffic and nothing else."""

    def handle_incoming_message(self, incoming_msg: Any) -> None:
        try:
            if self.subprotocol == PROTOCOL:
                channel, parts = deserialize_msg_from_ws_v1(incoming_msg)
                header, content = json.loads(parts[0]), json.loads(parts[3])
            else:
                message = json.loads(incoming_msg)
                channel, header, content = (message[k] for k in ("channel", "header", "content"))
            passes = channel in ("shell", "control") and admitted(header["msg_type"], content)
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            passes = False
        if passes:
            super().handle_incoming_message(incoming_msg)

    def handle_outgoing_message(self, stream: Any, outgoing_msg: list[Any]) -> None:
        parts: list[Any] = self.session.feed_identities(outgoing_msg)[1]
        header, content = parts[1], parts[4]  # the signature comes first
        kind = json.loads(header)["msg_type"]
        if kind in ANSWERS:
            super().handle_outgoing_message(stream, outgoing_msg)
        elif kind in ("stream", "error"):  # tracebacks quote source, so they go to the terminal
            said = json.loads(content)
            self.log.warning("%s", said.get("text") or "\n".join(said.get("traceback", ())))
