"""Arrays in a block's state. Apart from `state`, so that a file without matrices never imports numpy."""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray
from pydantic import PlainValidator

Array = Annotated[NDArray[np.float64], PlainValidator(lambda data: np.array(data, dtype=np.float64))]
