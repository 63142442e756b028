/* All passes, for the vector width that the including file has chosen. */
#include "vectors.h"

#include "dense.h"

#include "csr.h"
#include "stencil.h"
