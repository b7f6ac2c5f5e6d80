"""HDF5 files of no known layout, whose datasets the user names."""

from pathlib import Path

import h5py

from ...errors import InputError
from ...raw import RawScan
from .. import hdf5, hdf5_links
from . import data_exchange, nxtomo
from .candidates import stacks_in
from .hdf5_reader import Hdf5Reader


class PlainHdf5(Hdf5Reader):
    """Takes any HDF5 file that other readers leave, if only to say what it lacks."""

    def finds_scan(self, file: h5py.File) -> bool:
        """Always."""
        return True

    def describe(self, file: h5py.File) -> RawScan:
        """The datasets that the options name, read like those of Data Exchange."""
        if self.options.entry:  # it would have found a reader, if it were there
            self.choose_entry(file, data_exchange.entries(file) or nxtomo.entries(file))
        if self.options.data_path:
            return data_exchange.read(file, file["/"], self.options)
        if "volume" in file:
            raise InputError(
                f"{self.path} is a reconstructed volume", "give the scan it was made from"
            )
        hdf5.dataset(file, "/exchange/data")  # names a broken link, if that is the cause
        raise InputError(
            f"{self.path} has no /exchange/data and no NXtomo entry",
            "name the datasets with --data-path, --theta-path, --flat-path and --dark-path or "
            f"--key-path{stacks_in(file)}",
        )

    def holds_raw_data(self) -> bool:
        """Whether it has images, and is not one of our volumes or checkpoints.

        Nothing else marks the files that hold another scan's frames or flats.
        """
        if not hdf5.is_hdf5(self.path):
            return False
        with hdf5.open_file(self.path) as file, hdf5.reading(self.path):
            volume = hdf5.child(file, "volume")
            if "fingerprint" in file.attrs or (volume is not None and "voxel_size" in volume.attrs):
                return False
            return bool(file.visititems(lambda _, item: getattr(item, "ndim", 0) >= 2 or None))

    def companions(self) -> set[Path]:
        """The files behind the external links and virtual datasets of any HDF5 file."""
        return hdf5_links.linked_files(self.path)
