/* Chooses the learned buckets that a query visits: those of highest s-hat, up to its budget. */
#ifndef DISKMIPS_PLAN_H
#define DISKMIPS_PLAN_H

#include "shortlist.h"

typedef struct {
    /* Each has room for every slot. */
    float *maxima, *scores, *weights;
    uint32_t *found;
    Visit *visits;
    size_t visit_count;
    /* For each budget, how many buckets recent queries needed. It steers only the speed. */
    size_t *expected;
} Planner;

/* Appends the query's visits, given the s-hat of every slot. Needs room for a visit a slot. */
void plan_query(Planner *planner, const Search *search, const float *estimates, size_t query, Top *top);

#endif
