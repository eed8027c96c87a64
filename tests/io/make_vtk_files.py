"""Write the files in vtk_files/ with VTK itself, which the tests then do not need: `pip install vtk` and run this."""

import itertools
from pathlib import Path

import numpy as np
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonCore import vtkPoints, vtkStringArray
from vtkmodules.vtkCommonDataModel import vtkCellArray, vtkPolyData
from vtkmodules.vtkIOLegacy import vtkPolyDataWriter
from vtkmodules.vtkIOXML import vtkXMLPolyDataWriter

FOLDER = Path(__file__).with_name("vtk_files")


def named(values, name):
    array = numpy_to_vtk(values, deep=True)
    array.SetName(name)
    return array


def polydata():
    """Two lines in LPS that take their points out of order, after one vertex cell."""
    data, points, lines, vertices = vtkPolyData(), vtkPoints(), vtkCellArray(), vtkCellArray()
    points.SetData(numpy_to_vtk(np.arange(18, dtype=np.float32).reshape(6, 3) / 4, deep=True))
    points.GetData().GetRange(-1)  # Makes VTK write metadata, as it does for any displayed model.
    lines.InsertNextCell(3, [4, 0, 1])
    lines.InsertNextCell(2, [2, 3])
    vertices.InsertNextCell(1, [5])
    data.SetPoints(points)
    data.SetLines(lines)
    data.SetVerts(vertices)
    data.GetPointData().SetScalars(named(np.arange(6) / 8, "free water"))
    data.GetPointData().SetTensors(named(np.repeat(np.arange(6, dtype=np.float32), 9).reshape(6, 9), "tensor"))
    data.GetCellData().AddArray(named(np.array([7, 8, 9], np.int32), "cluster"))
    space = vtkStringArray()
    space.SetName("SPACE")
    space.InsertNextValue("LPS")
    data.GetFieldData().AddArray(space)
    return data


def save(writer, name):
    writer.SetInputData(polydata())
    writer.SetFileName(str(FOLDER / name))
    writer.Write()


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for version, encoding in itertools.product((42, 51), ("ASCII", "Binary")):
        writer = vtkPolyDataWriter()
        writer.SetFileVersion(version)
        getattr(writer, f"SetFileTypeTo{encoding}")()
        save(writer, f"{version}_{encoding}.vtk".lower())
    for mode, compressor, order, header in (
        ("Ascii", "None", "Little", 32),
        ("Binary", "None", "Big", 32),
        ("Binary", "ZLib", "Little", 64),
        ("Appended", "ZLib", "Little", 32),
        ("Appended", "None", "Little", 64),
        ("Raw", "None", "Little", 64),
        ("Raw", "LZMA", "Big", 32),
    ):
        writer = vtkXMLPolyDataWriter()
        getattr(writer, f"SetDataModeTo{mode.replace('Raw', 'Appended')}")()
        getattr(writer, f"SetCompressorTypeTo{compressor}")()
        getattr(writer, f"SetByteOrderTo{order}Endian")()
        getattr(writer, f"SetHeaderTypeToUInt{header}")()
        writer.SetEncodeAppendedData(mode != "Raw")
        writer.SetBlockSize(64)
        save(writer, f"{mode}_{compressor}_{order}_{header}.vtp".lower())
