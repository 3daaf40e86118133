"""TensorBoard logs. They are written as each round ends, so that a write error is seen at once."""

import os
import time
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary, SummaryMetadata
from tensorboard.compat.proto.tensor_pb2 import TensorProto
from tensorboard.summary.writer.record_writer import RecordWriter

from torchcal.files import write_error

_POINTS_PER_ROUND = 8
_MOST_TRACES = 48


class Logs:
    """One event file. Tags are `<stage>/...`, and a step is an iteration of that stage's chains."""

    def __init__(self, folder: Path, ending: str = "torchcal") -> None:
        self.path = folder / f"events.out.tfevents.{time.time():.6f}.{ending}"  # TensorBoard reads in name order
        self._write([Event(wall_time=time.time(), file_version="brain.Event:2")])

    def _write(self, events: Iterable[Event]) -> None:
        try:
            os.makedirs(self.path.parent, exist_ok=True)
            with self.path.open("ab") as file:
                writer = RecordWriter(file)
                for event in events:
                    writer.write(event.SerializeToString())
        except OSError as error:
            raise write_error(self.path, error) from error

    @staticmethod
    def _event(step: int, values: Mapping[str, float]) -> Event:
        summary = Summary(value=[Summary.Value(tag=tag, simple_value=value) for tag, value in values.items()])
        return Event(wall_time=time.time(), step=step, summary=summary)

    def scalars(self, values: Mapping[str, float], step: int = 0) -> None:
        self._write([self._event(step, values)])

    def text(self, tag: str, line: str, step: int) -> None:
        """TensorBoard reads Markdown, in which an indented line stays plain text."""
        tensor = TensorProto(dtype="DT_STRING", string_val=[f"    {line}".encode(errors="replace")])
        about = SummaryMetadata(plugin_data=SummaryMetadata.PluginData(plugin_name="text"))
        summary = Summary(value=[Summary.Value(tag=tag, tensor=tensor, metadata=about)])
        self._write([Event(wall_time=time.time(), step=step, summary=summary)])

    def round(
        self, stage: str, entry: Mapping[str, float], names: list[str], draws: np.ndarray, after: int | None = None
    ) -> None:
        """A round's rates and diagnostics, and a few of its `chains x iterations x names` draws.

        The draws follow the iteration `after`. By default they end where the round does.
        """
        end = int(entry["iteration"])
        length = draws.shape[1]
        stage = stage.split(".")[0]
        after = end - length if after is None else after
        stride = max(1, length // _POINTS_PER_ROUND)
        tags = [f"{stage}/trace/{name}/chain_{c}" for c in range(min(len(draws), 8)) for name in names[:_MOST_TRACES]]
        events = [
            self._event(after + i + 1, dict(zip(tags, draws[:8, i, :_MOST_TRACES].ravel().tolist(), strict=True)))
            for i in range((length - 1) % stride, length, stride)
        ]
        rates = {f"{stage}/{key.replace('count.', '')}": value for key, value in entry.items() if key != "iteration"}
        self._write([*events, self._event(end, rates)])

    def images(self, pictures: Mapping[str, bytes]) -> None:
        """PNG files by name."""
        values = []
        for name, png in pictures.items():
            width = int.from_bytes(png[16:20])
            height = int.from_bytes(png[20:24])
            image = Summary.Image(height=height, width=width, colorspace=4, encoded_image_string=png)
            values.append(Summary.Value(tag=f"figures/{name}", image=image))
        self._write([Event(wall_time=time.time(), summary=Summary(value=values))])
