"""Text as people save it: bytes to lines (`lines`), lines to cells (`dialect`, `cells`), cells to `numbers`."""
