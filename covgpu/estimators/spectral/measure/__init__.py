"""What a window shows, unshrunk: equations (1) to (22) of docs/spectral.md."""
