"""``device="cuda"``: fits and searches on one NVIDIA GPU, which is called the *card*.

Other layers use ``entry`` alone. It imports the rest, and with it PyTorch and Triton, only when the
card is asked for.
"""

WAY_OUT = "set device to cpu"
"""How an error about the card ends."""
