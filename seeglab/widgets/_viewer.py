"""pyvista meshes drawn by the browser, so that the server needs no OpenGL."""

from typing import Any

import anywidget
import numpy as np
import pyvista as pv
import traitlets

from seeglab.plots._scene import Scene
from seeglab.widgets._linked import Linked
from seeglab.widgets._page import asset


class Viewer(anywidget.AnyWidget, Linked):
    """A scene inside a glassy surface. The camera stays put when the scene changes."""

    _esm = asset("_viewer.js")
    _css = asset("_viewer.css")

    glass = traitlets.Dict().tag(sync=True)
    scene = traitlets.Dict().tag(sync=True)

    def __init__(self) -> None:
        super().__init__()
        self.on_msg(lambda _, message, __: self.pick(str(message.get("picked"))))

    def set_glass(self, surface: pv.PolyData | None) -> None:
        """Show a see-through surface, or none."""
        self.glass = {} if surface is None else _packed(surface)

    def set_scene(self, scene: Scene | None) -> None:
        """Show a scene's mesh, text and colour bar, or none."""
        if scene is None:
            self.scene = {}
        else:
            text = {"labels": scene.labels, "tips": scene.tips, "bar": scene.colour_bar}
            self.scene = _packed(scene.mesh) | text | {"contacts": list(scene.shafts.items())}
        self._offer({} if scene is None else scene.shafts)


def _packed(mesh: pv.PolyData) -> dict[str, Any]:
    if not mesh.n_cells:
        return {}
    mesh = mesh.triangulate().compute_normals(cell_normals=False, consistent_normals=False)
    colours = mesh["rgb"] if "rgb" in mesh.point_data else np.zeros((mesh.n_points, 3))
    vertices = np.hstack([mesh.points, mesh.point_data["Normals"], colours / 255])
    return {
        "vertices": vertices.astype("<f4").tobytes(),
        "triangles": mesh.regular_faces.astype("<u4").tobytes(),
        "bounds": [float(edge) for edge in mesh.bounds],
    }
