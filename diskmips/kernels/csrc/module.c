#include "binding.h"

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "indexes are little-endian"
#endif

bool require(Borrowed *borrowed, bool condition, const char *name) {
    if (!borrowed->failed && !condition) {
        PyErr_Format(PyExc_ValueError, "%s has the wrong size, layout or value", name);
        borrowed->failed = true;
    }
    return !borrowed->failed;
}

void *borrow(Borrowed *borrowed, PyObject *object, const char *name, size_t item_size, size_t count,
             int flags) {
    borrowed->last_count = 0;
    if ((flags & OR_NONE && object == Py_None) ||
        !require(borrowed, borrowed->held < borrowed->capacity, name))
        return NULL;
    Py_buffer *buffer = borrowed->buffers + borrowed->held;
    borrowed->failed = PyObject_GetBuffer(
        object, buffer, PyBUF_C_CONTIGUOUS | (flags & WRITE ? PyBUF_WRITABLE : 0));
    if (borrowed->failed) return NULL;
    borrowed->held++;
    size_t size = borrowed->last_item_size = (size_t)buffer->itemsize;
    if (!require(borrowed, item_size ? size == item_size : size > 0, name)) return NULL;
    borrowed->last_count = (size_t)buffer->len / size;
    /* Rows of bytes are the only items of other sizes, and may lie anywhere. */
    bool aligned =
        !buffer->len || (!item_size && size > 4) || (uintptr_t)buffer->buf % least(size, 8) == 0;
    return require(borrowed, aligned && (count == ANY_COUNT || count == borrowed->last_count), name)
               ? buffer->buf
               : NULL;
}

const uint8_t *borrow_rows(Borrowed *borrowed, PyObject *object, size_t dim, Storage *storage) {
    const uint8_t *rows = borrow(borrowed, object, "vectors", 0, ANY_COUNT, READ);
    if (borrowed->failed) return NULL;
    size_t size = borrowed->last_item_size, bytes = size * borrowed->last_count;
    *storage = size == 4 ? FLOATS_32 : size == 2 ? FLOATS_16 : BYTES;
    size_t each = stored_bytes(*storage, dim);
    /* A row of bytes is one item of a flat array. A matrix of doubles can have items of its size.
     */
    bool fits =
        *storage != BYTES || (size == each && borrowed->buffers[borrowed->held - 1].ndim == 1);
    borrowed->last_count =
        require(borrowed, dim && fits && bytes % each == 0, "vectors") ? bytes / each : 0;
    return rows;
}

PyObject *attribute(Borrowed *borrowed, PyObject *owner, const char *name) {
    PyObject *value = borrowed->failed ? NULL : PyObject_GetAttrString(owner, name);
    borrowed->failed = !value;
    return value;
}

void *borrow_attribute(Borrowed *borrowed, PyObject *owner, const char *name, size_t item_size,
                       size_t count, int flags) {
    PyObject *value = attribute(borrowed, owner, name);
    void *array = borrow(borrowed, value, name, item_size, count, flags);
    Py_XDECREF(value);
    return array;
}

double float_attribute(Borrowed *borrowed, PyObject *owner, const char *name) {
    PyObject *value = attribute(borrowed, owner, name);
    double number = value ? PyFloat_AsDouble(value) : 0;
    Py_XDECREF(value);
    borrowed->failed = PyErr_Occurred();
    return number;
}

int64_t int_attribute(Borrowed *borrowed, PyObject *owner, const char *name) {
    PyObject *value = attribute(borrowed, owner, name);
    int64_t number = value ? PyLong_AsLongLong(value) : 0;
    Py_XDECREF(value);
    borrowed->failed = PyErr_Occurred();
    return number;
}

void release(Borrowed *borrowed) {
    while (borrowed->held) PyBuffer_Release(borrowed->buffers + --borrowed->held);
}

const Kernel *kernel_named(Borrowed *borrowed, const char *name) {
    for (const Kernel *const *kernel = KERNELS; *kernel; kernel++)
        if (strcmp((*kernel)->name, name) == 0 && (*kernel)->supported()) return *kernel;
    require(borrowed, false, "the kernel's name");
    return NULL;
}

static bool signal_raised(Job *job) {
    PyEval_RestoreThread(job->caller_state);
    bool raised = PyErr_CheckSignals();
    job->caller_state = PyEval_SaveThread();
    return raised;
}

void job_begin(Job *job, const void *context) {
    *job = (Job){.context = context,
                 .interrupted = signal_raised,
                 .caller = pthread_self(),
                 .caller_state = PyEval_SaveThread()};
}

PyObject *job_end(Job *job) {
    job_disband(job);
    PyEval_RestoreThread(job->caller_state);
    Status status = atomic_load(&job->status);
    switch (status) {
    case DONE: return Py_NewRef(Py_None);
    case INTERRUPTED: return NULL;
    case NO_MEMORY: return PyErr_NoMemory();
    default: return Py_BuildValue("in", (int)status, (Py_ssize_t)job->detail);
    }
}

static PyObject *bind_kernels(PyObject *module, PyObject *unused) {
    PyObject *names = PyList_New(0);
    for (const Kernel *const *kernel = KERNELS; names && *kernel; kernel++) {
        if (!(*kernel)->supported()) continue;
        PyObject *name = PyUnicode_FromString((*kernel)->name);
        if (!name || PyList_Append(names, name)) Py_CLEAR(names);
        Py_XDECREF(name);
    }
    return names;
}

static PyMethodDef METHODS[] = {
    {"kernels", bind_kernels, METH_NOARGS, NULL},
    {"view", bind_view, METH_VARARGS, NULL},
    {"search", bind_search, METH_VARARGS, NULL},
    {"prepare", bind_prepare, METH_VARARGS, NULL},
    {"search_one", (PyCFunction)(void (*)(void))bind_search_one, METH_FASTCALL, NULL},
    {"locate", bind_locate, METH_VARARGS, NULL},
    {"project", bind_project, METH_VARARGS, NULL},
    {"assign", bind_assign, METH_VARARGS, NULL},
    {"accumulate", bind_accumulate, METH_VARARGS, NULL},
    {"encode", bind_encode, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef MODULE = {PyModuleDef_HEAD_INIT, .m_name = "_native",
                                    .m_methods = METHODS};

PyMODINIT_FUNC PyInit__native(void) { return PyModuleDef_Init(&MODULE); }
