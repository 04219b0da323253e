"""Items probed for recall@10 = 0.9 by others, as (Simple-LSH, Range-LSH) at 16, 32 and 64 bits."""

# Interpolated from Figure 2 of Yan et al., 2018.
PAPER = {
    "Netflix": ((3_579, 1_358), (3_538, 586), (603, 176)),
    "Yahoo!Music": ((39_289, 8_190), (41_052, 3_594), (10_979, 1_181)),
    "ImageNet": ((1_535_425, 105_887), (1_305_906, 61_033), (778_213, 44_761)),
}

# From a separate NumPy version of the two schemes on our sets, with its own hashes: the median of
# 5 seeds on 200 queries.
REFERENCE = {
    "glove": ((243_285, 80_155), (189_541, 42_936), (124_940, 23_815)),
    "tokens": ((24_033, 10_859), (21_058, 6_802), (16_849, 4_968)),
    "fashion": ((15_261, 5_861), (13_739, 2_495), (9_597, 1_844)),
    "books": ((19_569, 1_290), (19_099, 835), (5_798, 668)),
}
# Its Range-LSH at 32 bits with ε = 0.
REFERENCE_WITHOUT_OPTIMISM = {
    "glove": 231_690,
    "tokens": 23_199,
    "fashion": 12_424,
    "books": 17_954,
}
