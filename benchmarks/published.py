"""The tables of Ding, Long, Zhang and Fessler, by study and by (I0, σ)."""

from typing import NamedTuple


class Published(NamedTuple):
    """The figures are those of FBP, PWLS, SP and MPG. The helical study gives none."""

    not_positive: float  # percent of the readings
    rmse_hu: tuple[float, ...] = ()
    snr_db: tuple[float, ...] = ()


METHODS = ("fbp", "pwls", "sp", "mpg")
STUDIES = {
    "axial": {
        (1e4, 20): Published(0.5, (160.1, 52.3, 52.0, 51.8), (8.3, 18.0, 18.1, 18.1)),
        (1e4, 30): Published(1.0, (215.8, 55.7, 53.3, 53.0), (5.7, 17.5, 17.8, 17.9)),
        (1e4, 40): Published(1.5, (263.1, 60.6, 55.5, 55.0), (4.0, 16.7, 17.5, 17.6)),
        (1e4, 50): Published(2.0, (303.7, 65.8, 58.0, 57.0), (2.7, 16.0, 17.1, 17.3)),
        (1e4, 60): Published(2.5, (340.3, 70.2, 60.3, 58.8), (1.7, 15.4, 16.8, 17.0)),
        (1e4, 70): Published(3.3, (372.9, 76.3, 62.1, 60.5), (1.0, 14.7, 16.5, 16.7)),
        (1e4, 100): Published(4.6, (458.9, 133.3, 69.9, 64.1), (-0.9, 9.9, 15.5, 16.2)),
        (5e3, 50): Published(4.6, (408.3, 126.2, 66.8, 64.4), (0.2, 10.3, 15.9, 16.2)),
        (5e3, 60): Published(5.5, (453.5, 145.1, 70.7, 67.0), (-0.8, 9.1, 15.4, 15.9)),
        (5e3, 70): Published(6.3, (493.4, 162.3, 73.7, 69.3), (-1.5, 8.2, 15.0, 15.6)),
        (5e3, 100): Published(8.6, (592.2, 186.9, 83.0, 75.5), (-3.1, 6.9, 14.0, 14.8)),
    },
    "helical": {
        (1e4, 20): Published(2.6),
        (1e4, 30): Published(4.0),
        (1e4, 40): Published(5.2),
        (1e4, 50): Published(6.1),
        (1e4, 60): Published(6.9),
    },
}
