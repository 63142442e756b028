/* All passes, for the vector width that the including file has chosen. */
#include "vectors.h"

#include "dense.h"

#include "step.h"

#include "csr.h"
#include "lines.h"

#include "stencil.h"
