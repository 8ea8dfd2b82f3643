"""A scene on a pyvista plotter, for trame to show. Rendering it needs OpenGL."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np
import pyvista as pv
from vtkmodules.vtkRenderingCore import vtkRenderer

from seeglab.plots import _scene, _style

#: Where each view looks from, and what is up in it.
VIEWS = {
    "Top": ((0, 0, 1), (0, 1, 0)),
    "Front": ((0, 1, 0), (0, 0, 1)),
    "Left": ((-1, 0, 0), (0, 0, 1)),
    "Right": ((1, 0, 0), (0, 0, 1)),
}
FIRST_VIEW = ((0, -0.41, 0.91), (0, 0.91, 0.41))  # from above and behind: the left is on the left
REACH = 9  # px from the pointer within which a contact is named
END_ON = 0.85  # the cosine with the line of sight beyond which an axis goes unnamed
OUTLINE = 0.7  # mm around the contacts of a chosen shaft; thrice that around a chosen contact


class Stage:
    """Draws a scene over a pale surface, in parallel projection, as the browser's viewer does."""

    def __init__(self) -> None:
        self.plotter = pv.Plotter(off_screen=True, notebook=False, window_size=[480, 360])
        self.plotter.enable_parallel_projection()
        # The surface has a layer of its own, beneath, so that what lies inside it shows through.
        self._under = cast(Any, vtkRenderer(active_camera=self.plotter.camera, interactive=False))
        self._under.SetBackground(1, 1, 1)
        self.plotter.renderer.SetLayer(1)
        self.window = cast(Any, self.plotter.render_window)
        self.window.SetNumberOfLayers(2)
        self.window.SetMultiSamples(0)  # several times slower where there is no GPU
        self.window.AddRenderer(self._under)
        self._under.AddObserver("StartEvent", lambda *_: self._keep_in_range())
        self._add_compass()
        self._glass: pv.PolyData | None = None
        self._scene: _scene.Scene | None = None
        self._framed = np.zeros((2, 3))

    def show(
        self, glass: pv.PolyData | None, scene: _scene.Scene | None, chosen: Mapping[str, str]
    ) -> None:
        """Replace what is drawn. The camera stays put unless the surface is another."""
        if glass is not self._glass:
            self._under.RemoveAllViewProps()
            if glass is not None and glass.n_cells:
                actor = pv.Actor(mapper=pv.DataSetMapper(glass.compute_normals(cell_normals=False)))
                actor.prop = pv.Property(color="#f8fbff", ambient=0.7, diffuse=0.3)
                actor.prop.ambient_color = "#e8f0fa"
                actor.prop.interpolation = "gouraud"
                self._under.AddActor(actor)
        for actor in list(self.plotter.actors.values()):
            self.plotter.remove_actor(actor, reset_camera=False, render=False)
        if scene is not None and scene.mesh.n_cells:
            self._add(
                scene.mesh, scalars="rgb", rgb=True, smooth_shading=True, ambient=0.45, diffuse=0.7
            )
            self._mark(scene, chosen)
            for at, text in scene.labels:
                self._write(text, at)
        self._glass, self._scene = glass, scene
        meshes = [
            m
            for m in (glass, None if scene is None else scene.mesh)
            if m is not None and m.n_points
        ]
        if meshes:
            corners = np.hstack([np.reshape(mesh.bounds, (3, 2)) for mesh in meshes])
            box, first = np.array([corners.min(1), corners.max(1)]), not self._framed.any()
            if np.abs(box - self._framed).max() > 0.15 * np.ptp(box, axis=0).max():
                self._framed = box
                camera = self.plotter.camera
                self.look(*FIRST_VIEW if first else (-np.array(camera.direction), camera.up))

    def look(self, source: Any, up: Any) -> None:
        """Frame everything, seen from the direction `source`."""
        centre, size = self._framed.mean(axis=0), np.ptp(self._framed, axis=0).max() or 1
        self.plotter.camera_position = [centre + 3 * size * np.array(source), centre, up]
        self.plotter.camera.parallel_scale = 0.58 * size

    def nearest(self, x: float, y: float, width: float, height: float) -> tuple[str, str]:
        """The name and the tip of the contact at a pixel, counted from the top left; or two ""."""
        if self._scene is None or not self._scene.shafts:
            return "", ""
        camera = self.plotter.camera
        right = np.cross(camera.direction, camera.up)
        axes = np.array([right, np.cross(camera.direction, right)]) / np.linalg.norm(right)
        offsets = np.array([at for at, _ in self._scene.tips]) - camera.focal_point
        pixels = offsets @ axes.T * height / (2 * camera.parallel_scale) + [width / 2, height / 2]
        away = np.linalg.norm(pixels - [x, y], axis=1)
        if away.min() > REACH:
            return "", ""
        return list(self._scene.shafts)[away.argmin()], self._scene.tips[away.argmin()][1]

    def _add_compass(self) -> None:
        grey = dict.fromkeys(("color", "x_color", "y_color", "z_color"), _style.MUTED)
        axes = self.plotter.add_axes(
            xlabel="R", ylabel="A", zlabel="S", line_width=1, viewport=(0, 0, 0.24, 0.28), **grey
        )
        captions = [getattr(axes, f"Get{axis}AxisCaptionActor2D")() for axis in "XYZ"]

        def hide_end_on(*_: object) -> None:
            for caption, along in zip(captions, self.plotter.camera.direction, strict=True):
                caption.GetCaptionTextProperty().opacity = float(abs(along) < END_ON)

        self._under.AddObserver("StartEvent", hide_end_on)
        for caption in captions:
            caption.GetTextActor().SetTextScaleModeToNone()
            font = caption.GetCaptionTextProperty()
            font.italic, font.shadow, font.font_size = False, False, 12

    def _keep_in_range(self) -> None:
        # VTK clips to the upper layer's depth alone, which would cut the surface open.
        size, distance = np.ptp(self._framed, axis=0).max() or 1, self.plotter.camera.distance
        self.plotter.camera.clipping_range = distance - 2 * size, distance + 2 * size

    def _add(self, mesh: pv.PolyData, **style: Any) -> None:
        self.plotter.add_mesh(mesh, reset_camera=False, render=False, **style)

    def _mark(self, scene: _scene.Scene, chosen: Mapping[str, str]) -> None:
        for (name, shaft), (at, _) in zip(scene.shafts.items(), scene.tips, strict=True):
            if shaft == chosen.get("shaft"):
                one = name == chosen.get("contact")
                shell = pv.Icosphere(_scene.RADIUS + OUTLINE * (3 if one else 1), at, nsub=2)
                self._add(shell, color=_style.INK, culling="front", lighting=False)
                if one:
                    self._write(f"{name}\n\n", at)

    def _write(self, text: str, at: list[float]) -> None:
        # VTK would typeset what stands between two dollar signs.
        label = pv.Label(text.replace("$", r"\$"), position=at, size=12)
        label.prop.color, label.prop.bold = _style.INK, True
        label.prop.justification_horizontal = label.prop.justification_vertical = "center"
        self.plotter.add_actor(label, reset_camera=False, render=False)
