/* The loops that differ by instruction set, and the layouts that they read. */
#ifndef DISKMIPS_KERNEL_H
#define DISKMIPS_KERNEL_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

enum {
    BLOCK = 16,     /* items, or centroids, interleaved in one block */
    QUERY_TILE = 4, /* queries that share one load of a block */
    SLAB = 16,      /* most blocks in one call of scan */
    ROW_TILE = 6,   /* rows in one call of screen */
    CENTROID_ZERO = 64,
    ROTATION_ROUNDS = 3,
    LINE = 64,
    FETCHED_BYTES = 8 << 10, /* so many have to be on their way for memory to work at full speed */
    TABLE_LIMIT = 31,        /* of an entry in an outline's tables, so that 8 add up in a byte */
    WIDEST_OUTLINES = 8192,  /* so that all of them add up in 16 bits */
};

/* The step of a sketch's 16 levels, in standard deviations: the best for a normal variable. */
#define SKETCH_STEP 0.335f

#define INLINE static inline __attribute__((always_inline))

/* GCC 8 lacks the builtin. It turns the loop into the same instruction. */
#if defined(__clang__) || __GNUC__ >= 9
#define CONVERT(vector, Type) __builtin_convertvector(vector, Type)
#else
#define CONVERT(vector, Type)                                                                      \
    __extension__({                                                                                \
        __typeof__(vector) from_ = (vector);                                                       \
        Type to_ = {0};                                                                            \
        for (unsigned i_ = 0; i_ < sizeof to_ / sizeof to_[0]; i_++) to_[i_] = from_[i_];          \
        to_;                                                                                       \
    })
#endif

/* `width` is the dimension rounded up to 8. A block holds 4 bits a dimension, then 16 factors. */
INLINE size_t code_bytes(size_t width) { return width * BLOCK / 2; }
INLINE size_t block_bytes(size_t width) { return code_bytes(width) + BLOCK * sizeof(float); }
INLINE size_t blocks_for(size_t items) { return (items + BLOCK - 1) / BLOCK; }
INLINE size_t least(size_t a, size_t b) { return a < b ? a : b; }

/* An outline is the signs of a sketch. A block of them holds a bit a dimension, then 16 factors and
   16 leans in bfloat16. An entry's lean is how far its outline errs along its bucket's axis. Beside
   outlines, each sketch lies whole in a row: its levels, then its factor. */
INLINE size_t outline_code_bytes(size_t width) { return width * BLOCK / 8; }
INLINE size_t outline_block_bytes(size_t width) { return outline_code_bytes(width) + BLOCK * 4; }
INLINE size_t sketch_row_bytes(size_t width) { return width / 2 + sizeof(float); }

INLINE size_t scanned_block_bytes(size_t width, bool outlines) {
    return outlines ? outline_block_bytes(width) : block_bytes(width);
}

/* Outlines and rows of sketches are read in whole lines. A query's tables and levels are padded
   with zeros to match, and a bucket ends with a spare line. */
INLINE size_t in_lines(size_t bytes) { return (bytes + LINE - 1) / LINE * LINE; }
INLINE size_t table_bytes(size_t width) { return in_lines(outline_code_bytes(width)); }
INLINE size_t half_levels(size_t width) { return in_lines(width / 2); }

INLINE void fetch_lines(const void *start, size_t bytes) {
    for (size_t at = 0; at < bytes; at += LINE) __builtin_prefetch((const char *)start + at);
    __builtin_prefetch((const char *)start + bytes - 1);
}

/* LMDB does not align its values. */
INLINE float load_float(const void *at) {
    float x;
    memcpy(&x, at, 4);
    return x;
}
INLINE int32_t load_int(const void *at) {
    int32_t x;
    memcpy(&x, at, 4);
    return x;
}

INLINE float factor_at(const uint8_t *blocks, size_t item, size_t width) {
    return load_float(blocks + item / BLOCK * block_bytes(width) + code_bytes(width) +
                      item % BLOCK * sizeof(float));
}

/* A row of BYTES is a byte a dimension and then a float step. A negative step marks unsigned bytes.
 */
typedef enum { FLOATS_32, FLOATS_16, BYTES } Storage;

INLINE size_t stored_bytes(Storage storage, size_t dim) {
    return storage == BYTES ? dim + sizeof(float) : dim * (storage == FLOATS_16 ? 2 : 4);
}

/* For outlines, `levels` is two tables, for the low and the high halves of their bytes. Each has
   the 16 possible sums of one group of four signs after another. */
typedef struct {
    const int8_t *levels;
    size_t span; /* from narrow_span */
} Levels;

/* value = factor * (codes . levels + shift) - tilt * lean. A sketch has no lean. */
typedef struct {
    float shift, tilt;
} Terms;

/* An item passes if its value reaches `cut`. */
typedef struct {
    Levels rounded;
    const int8_t *next_tables; /* a scan of outlines prefetches these */
    Terms terms;
    float cut;
    uint64_t passed[SLAB * BLOCK / 64]; /* set only if any passes */
    _Alignas(64) float values[SLAB * BLOCK];
} ScanQuery;

/* Turns a bucket's values into the upper ends of its items' scores. */
typedef struct {
    float base, step;
    Terms terms;
} Scale;

typedef struct {
    const uint8_t *start;
    uint32_t owner;  /* its bucket's place among the scales */
    uint32_t wanted; /* a bit for each item; the others get minus infinity */
} SweptBlock;

/* One query's scan of blocks that lie anywhere. */
typedef struct {
    Levels rounded;
    const Scale *scales;
    bool outlines;
    size_t lead; /* it prefetches so many blocks ahead, and the list goes on for as many more */
} Sweep;

/* How many dimensions a 16-bit sum can take, whatever the codes. A sum gets the first two of every
   four dimensions, or the last two. 32 are always safe, and 128 are for nearly every query. */
static inline size_t narrow_span(const int8_t *levels, size_t width) {
    for (size_t start = 0; start < width; start += 128) {
        int16_t sums[8] = {0}, sizes[8] = {0};
        for (size_t i = start; i < least(start + 128, width); i += 8)
            for (size_t j = 0; j < 8; j++) {
                int16_t level = levels[i + j];
                sums[j] += level, sizes[j] += level < 0 ? -level : level;
            }
        for (size_t j = 0; j < 4; j += 2) {
            int sum = sums[j] + sums[j + 1] + sums[j + 4] + sums[j + 5];
            int size = sizes[j] + sizes[j + 1] + sizes[j + 4] + sizes[j + 5];
            if (15 * (size + (sum < 0 ? -sum : sum)) / 2 > INT16_MAX) return 32;
        }
    }
    return 128;
}

/* out = (centroid . levels - CENTROID_ZERO * sum) * step * scale + bias + offset */
typedef struct {
    const int8_t *levels;
    int32_t sum;
    float step, offset;
    float *out;
} RouteQuery;

typedef struct {
    const char *name;
    bool (*supported)(void);
    /* Returns a bit for each query that an item passed. While it reads a block, it prefetches
       the one that `ahead` has in that place. */
    unsigned (*scan)(const uint8_t *blocks, size_t count, size_t width, ScanQuery *queries,
                     size_t query_count, const uint8_t *const *ahead);
    unsigned (*scan_outlines)(const uint8_t *blocks, size_t count, size_t width, ScanQuery *queries,
                              size_t query_count, const uint8_t *const *ahead);
    void (*sweep)(const SweptBlock *blocks, size_t count, size_t width, const Sweep *query,
                  float *uppers);
    /* The value of each row. The levels for its low nibbles come first, then the others. It
       prefetches `lead` rows ahead, and `rows` goes on for as many more. */
    void (*read_sketches)(const uint8_t *const *rows, size_t count, const int8_t *levels,
                          float shift, size_t width, size_t lead, float *values);
    /* Turns rows of sketches into blocks. It may write four lines past the last one. It prefetches
       as `scan` does. */
    void (*interleave)(const uint8_t *rows, size_t count, size_t width, uint8_t *blocks,
                       const uint8_t *const *ahead);
    void (*route)(const uint8_t *centroids, const float *scales, const float *biases, size_t count,
                  size_t width, const RouteQuery *queries, size_t query_count);
    void (*rotate)(float *vector, const float *signs, size_t width);
    /* Returns the step; levels lie within +-limit. */
    float (*quantize)(const float *vector, size_t width, float limit, int8_t *levels, int32_t *sum);
    /* Writes one item of a block; returns the squared length of the residual. */
    float (*sketch)(const float *residual, size_t width, uint8_t *block, size_t item);
    void (*accumulate)(float *sum, const int8_t *levels, float weight, size_t width);
    /* out = row * scale - centre */
    void (*recentre)(const void *row, Storage storage, size_t dim, double scale,
                     const float *centre, float *out);
    double (*dot)(const float *query, const void *row, Storage storage, size_t dim);
    /* The same sums. It prefetches `lead` rows ahead, and `rows` goes on for as many more. */
    void (*dots)(const float *query, const uint8_t *const *rows, size_t count, Storage storage,
                 size_t dim, size_t lead, double *scores);
    /* Float products of ROW_TILE rows with up to `screen_queries` transposed queries. Sets a bit
       for each product that is not below its query's cut. */
    void (*screen)(const float *const *rows, size_t dim, const float *queries, size_t query_count,
                   const float *cuts, uint64_t *passed);
    size_t screen_queries;
    /* The counts of the next five are multiples of BLOCK. */
    void (*fold_maxima)(const float *values, size_t count, float *maxima, size_t slots);
    /* A value that `wanted` of them reach, and unless they tie at most `spare` more. With no spare
       it is one of them. Minus infinity marks an unused place; if too few are used, gives the
       least. */
    float (*cut_at)(const float *values, size_t count, size_t wanted, size_t spare);
    size_t (*find_at_least)(const float *values, size_t count, float cut, uint32_t *found);
    float (*highest)(const float *values, size_t count);
    size_t (*argmax)(const float *values, size_t count);
    /* The highest of the values whose bits are set; `count` is rounded up to blocks. */
    float (*highest_of)(const float *values, const uint64_t *bits, size_t count);
    /* The highest value less its bias, among the values below `cut`. */
    float (*highest_below)(const float *values, const float *biases, size_t count, float cut);
    /* These two compare every value with every other. Their arrays are padded to whole blocks. */
    float (*nth_of_few)(const float *values, size_t count, size_t wanted);
    void (*count_higher)(const float *values, size_t count, uint32_t *higher);
    size_t most_counted; /* beyond so many values, other ways of sorting are faster */
    /* Counts differing hashes of 1 or 4 bits; returns the smallest count. */
    unsigned (*hamming)(const uint64_t *codes, size_t count, size_t words, const uint64_t *query,
                        bool nibbles, uint16_t *distances);
    /* May read up to 31 values past `count`. */
    size_t (*find_equal)(const uint16_t *values, size_t count, uint16_t wanted, uint32_t *found);
} Kernel;

/* The kernels of this build, fastest first, ended by NULL. */
extern const Kernel *const KERNELS[];

#endif
