"""Items probed for recall@10 = 0.9, as (Simple-LSH, Range-LSH) at 16, 32 and 64 bits."""

# Interpolated from Figure 2 of Yan et al., 2018.
PAPER = {
    "Netflix": ((3_579, 1_358), (3_538, 586), (603, 176)),
    "Yahoo!Music": ((39_289, 8_190), (41_052, 3_594), (10_979, 1_181)),
    "ImageNet": ((1_535_425, 105_887), (1_305_906, 61_033), (778_213, 44_761)),
}
