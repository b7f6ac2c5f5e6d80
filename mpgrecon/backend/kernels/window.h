// The Fourier projector's window, as projector/fourier.py tabulates it for both devices.
#pragma once

constexpr int TAPS = 6, STEPS = 256;  // the window's width, and its table's rows for each cell
constexpr int TABLE_WIDTH = 8;        // a row has two zeros after its taps

// `index` lies within one period of [0, size).
FORMULA int wrapped(int index, int size) {
    return index < 0 ? index + size : index >= size ? index - size : index;
}
