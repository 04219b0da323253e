/* Between Python objects and checked C arrays. */
#ifndef DISKMIPS_BINDING_H
#define DISKMIPS_BINDING_H

#include <pyconfig.h>
/* Free-threaded Python has no limited API. */
#ifndef Py_GIL_DISABLED
#define Py_LIMITED_API 0x030B0000
#endif
#include <Python.h>

#include "search.h"

#define ANY_COUNT SIZE_MAX

/* Buffers held until they are released together. After a failure, with a Python error set, further
   calls do nothing, so a caller checks once at the end. */
typedef struct {
    Py_buffer *buffers;
    size_t held, capacity;
    bool failed;
    size_t last_count, last_item_size;
} Borrowed;

enum { READ = 0, WRITE = 1, OR_NONE = 2 };

/* A contiguous, aligned array of `count` elements. An item size of 0 takes any. */
void *borrow(Borrowed *borrowed, PyObject *object, const char *name, size_t item_size, size_t count,
             int flags);
void *borrow_attribute(Borrowed *borrowed, PyObject *owner, const char *name, size_t item_size,
                       size_t count, int flags);
/* Stored rows of that dimension. Their number is left in `last_count`. */
const uint8_t *borrow_rows(Borrowed *borrowed, PyObject *object, size_t dim, Storage *storage);
PyObject *attribute(Borrowed *borrowed, PyObject *owner, const char *name);
double float_attribute(Borrowed *borrowed, PyObject *owner, const char *name);
int64_t int_attribute(Borrowed *borrowed, PyObject *owner, const char *name);
bool require(Borrowed *borrowed, bool condition, const char *name);
void release(Borrowed *borrowed);
const Kernel *kernel_named(Borrowed *borrowed, const char *name);

/* Between these two the GIL is released. The result is None, or (status, detail) for a fault in
   the data, or NULL with an error set. */
void job_begin(Job *job, const void *context);
PyObject *job_end(Job *job);

PyObject *bind_view(PyObject *module, PyObject *arguments);
/* NULL, with an error set, unless bind_view made the capsule. */
View *view_in(PyObject *capsule);
PyObject *bind_search(PyObject *module, PyObject *arguments);
PyObject *bind_prepare(PyObject *module, PyObject *plan);
/* Takes what bind_prepare gave, a query, and arrays for its labels and scores. Gives its count,
   probed and reranked, or None for a fault, of which bind_search can say more. */
PyObject *bind_search_one(PyObject *module, PyObject *const *arguments, Py_ssize_t count);
PyObject *bind_locate(PyObject *module, PyObject *arguments);
PyObject *bind_project(PyObject *module, PyObject *arguments);
PyObject *bind_assign(PyObject *module, PyObject *arguments);
PyObject *bind_accumulate(PyObject *module, PyObject *arguments);
PyObject *bind_encode(PyObject *module, PyObject *arguments);

#endif
