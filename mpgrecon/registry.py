"""The likelihoods, priors, scan readers and volume formats, by name. A new one is a line here.

A program adds its own by assignment, as in `LIKELIHOODS["mine"] = Mine`. Each class is imported
on first use, so that the command line can list the names without loading NumPy.
"""

from collections import UserDict
from importlib import import_module
from typing import Any


class Registry(UserDict[str, Any]):
    """Classes by name. An entry may be given as "module:Class", within this package."""

    def __getitem__(self, name: str) -> Any:
        entry = self.data[name]
        if not isinstance(entry, str):
            return entry
        module, kind = entry.split(":")
        return getattr(import_module(f".{module}", __package__), kind)


LIKELIHOODS = Registry(
    pwls="likelihoods.pwls:Pwls",
    sp="likelihoods.shifted_poisson:ShiftedPoisson",
    mpg="likelihoods.mpg:MixedPoissonGaussian",
    exact="likelihoods.exact:Exact",
)
PRIORS = Registry(
    l1="priors.l1:L1",
    huber="priors.huber:Huber",
    qggmrf="priors.qggmrf:Qggmrf",
    tv2="priors.tv2:Tv2",
)
# The first that recognises a file reads it. TIFF and plain HDF5 are always asked last.
READERS = Registry(
    data_exchange="io.scans.data_exchange:DataExchange",
    nxtomo="io.scans.nxtomo:NxTomo",
    dicom_ct_pd="io.scans.ctpd:DicomCtPd",
    nikon="io.scans.nikon:Nikon",
    zeiss="io.scans.zeiss:Zeiss",
    skyscan="io.scans.skyscan:SkyScan",
    phoenix="io.scans.phoenix:Phoenix",
    flexray="io.scans.flexray:FlexRay",
    esrf="io.scans.esrf:Esrf",
    tiff="io.scans.tiff:Tiff",
    plain_hdf5="io.scans.plain_hdf5:PlainHdf5",
)
# The first that recognises a file reads it. With none, the file's ending decides.
FORMATS = Registry(
    hdf5="io.formats:Hdf5",
    tiff="io.formats:Tiff",
    nifti="io.formats:Nifti",
    zarr="io.formats:OmeZarr",
    mha="io.formats:Mha",
    **{"tiff-slices": "io.formats:TiffSlices"},
    dicom="io.formats:Dicom",
)
