"""Physical and statistical constants."""

import math

PROTON_HZ_PER_TESLA = 42.577478e6
GAMMA = math.tau * PROTON_HZ_PER_TESLA  # rad/s/T
MU_0 = 4e-7 * math.pi  # T·m/A
SD_PER_MAD = 1.4826  # of normal noise: its deviation over its median absolute value
