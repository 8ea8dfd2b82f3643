"""The 3-D view of a notebook: pyvista through trame, over the kernel's own connection."""

import asyncio
import itertools
import os
import re
import subprocess
import sys
from functools import cache, partial
from typing import Any

import ipywidgets as widgets
import pyvista as pv
from IPython import get_ipython

from seeglab.plots._scene import Scene
from seeglab.widgets._base import asset, explain
from seeglab.widgets._linked import Linked
from seeglab.widgets._page import served
from seeglab.widgets._viewer import Viewer

CLICK = 4  # px that the pointer may travel in a click
PATIENCE = 30  # s for the probe of OpenGL, which takes about one
PROBE = """
import sys, vtkmodules.vtkRenderingOpenGL2, vtkmodules.vtkWebCore
from vtkmodules.vtkRenderingCore import vtkRenderWindow
window = vtkRenderWindow()
window.SetOffScreenRendering(True)
window.Render()
print(window.GetClassName())
sys.exit(not window.SupportsOpenGL())
"""

_numbers = itertools.count(1)


def viewer() -> "Viewer | TrameViewer":
    """A view through trame in JupyterLab if there is OpenGL; otherwise one the browser draws."""
    # trame's extension of JupyterLab sets this in each notebook's kernel.
    in_lab = os.environ.get("TRAME_BACKEND") == "jupyter" and hasattr(get_ipython(), "kernel")
    return TrameViewer() if in_lab and not served() and has_opengl() else Viewer()


@cache
def has_opengl() -> bool:
    """Whether VTK can render here. Where it cannot it crashes, so another process tries."""
    try:
        probe = subprocess.run([sys.executable, "-c", PROBE], capture_output=True, timeout=PATIENCE)
    except (OSError, subprocess.TimeoutExpired):
        return False
    if probe.returncode == 0 and (found := re.search(rb"^vtk\w+Window\b", probe.stdout, re.M)):
        # Otherwise VTK tries each kind of window again, and prints that there is no screen.
        os.environ.setdefault("VTK_DEFAULT_OPENGL_WINDOW", found[0].decode())
    return probe.returncode == 0


@cache
def _server() -> tuple[Any, asyncio.AbstractEventLoop]:
    """The kernel's one trame server, which opens no port, and the loop that it runs in."""
    from trame.app import get_server
    from wslink.backends.jupyter.core import get_jupyter_comm

    # JupyterLab hands each kind of message to a thread of its own, and OpenGL must stay in one.
    loop, comm = asyncio.get_running_loop(), get_jupyter_comm()
    comm.emit = partial(loop.call_soon_threadsafe, comm.emit)
    return get_server("seeglab", client_type="vue3"), loop


class TrameViewer(widgets.HTML, Linked):
    """Has the methods of `Viewer`. The kernel renders, and the browser is sent only pictures."""

    def __init__(self) -> None:
        from trame.ui.html import DivLayout
        from trame.widgets import vtk

        from seeglab.widgets._stage import VIEWS, Stage

        super().__init__()
        self.add_class("seeglab-trame")
        self._server, self._loop = _server()
        self._name, self._stage = f"view{next(_numbers)}", Stage()
        self._glass: pv.PolyData | None = None
        self._scene: Scene | None = None
        self._pressed, self._stale = (0.0, 0.0), False
        self._set(tip="", bar={}, problem="")
        self._server.trigger(f"{self._name}_pointer")(self._pointer)
        self._server.trigger(f"{self._name}_look")(lambda name: self._look(*VIEWS[name]))
        with DivLayout(self._server, self._name, height="100%") as layout:
            self._view = vtk.VtkRemoteView(
                self._stage.window, interactive_ratio=1, still_quality=95
            )
            template = asset("_trame.html").replace("NAME", self._name)
            layout.root.children[:] = [template.replace("VIEW", self._view.html)]
        layout.ready.add_done_callback(lambda _: self.set_trait("value", layout.ipywidget.value))
        self.observe(lambda _: self._redraw(), "chosen")

    def set_glass(self, surface: pv.PolyData | None) -> None:
        """Show a see-through surface, or none."""
        self._glass = surface
        self._redraw()

    def set_scene(self, scene: Scene | None) -> None:
        """Show a scene's mesh, text and colour bar, or none."""
        self._scene = scene
        self._offer({} if scene is None else scene.shafts)
        self._redraw()

    def _redraw(self) -> None:
        if not self._stale:
            self._stale = True
            self._loop.call_soon_threadsafe(self._draw)

    def _draw(self) -> None:
        self._stale = False
        try:
            self._stage.show(self._glass, self._scene, self.chosen)
            self._view.update()
        except Exception as error:
            self._set(problem=explain(error, "This could not be shown."))
        else:
            self._set(problem="", bar=self._scene.colour_bar if self._scene else {})

    def _set(self, **values: Any) -> None:
        with self._server.state as state:
            state.update({f"{self._name}_{key}": value for key, value in values.items()})

    def _look(self, source: object, up: object) -> None:
        self._stage.look(source, up)
        self._view.update()

    def _pointer(self, kind: str, x: float, y: float, width: float, height: float) -> None:
        name, tip = self._stage.nearest(x, y, width, height)
        self._set(tip=tip if kind == "pointermove" else "")
        if kind == "pointerdown":
            self._pressed = x, y
        elif kind == "pointerup" and abs(x - self._pressed[0]) + abs(y - self._pressed[1]) <= CLICK:
            self.pick(name)
