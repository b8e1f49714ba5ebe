"""The scalar functions of the parameters that multiply a problem's affine terms."""

from dataclasses import dataclass

import numpy as np

from wrom_hpc.errors import InputError
from wrom_hpc.online.interpolated import Interpolated
from wrom_hpc.reading.expressions import Expression


def describe_point(names: tuple[str, ...], point: np.ndarray) -> str:
    """A parameter point (K,) in words, for messages."""
    return ", ".join(f"{name} = {value:.6g}" for name, value in zip(names, point, strict=True))


@dataclass(frozen=True, eq=False)
class Coefficients:
    """A row of coefficients: one for each expression, `count` for each interpolated block."""

    names: tuple[str, ...]
    blocks: tuple[Expression | Interpolated, ...]

    @property
    def count(self) -> int:
        return sum(map(_width, self.blocks))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """(M, K) -> (M, count). Raises InputError where a coefficient is not finite."""
        values = dict(zip(self.names, points.T, strict=True))
        result = np.empty((len(points), self.count))
        start = 0
        with np.errstate(all="ignore"):
            for block in self.blocks:
                if isinstance(block, Expression):
                    result[:, start] = block.evaluate(values)
                else:
                    result[:, start : start + block.count] = block.evaluate(values)
                start += _width(block)
        if not np.isfinite(result).all():
            row, column = np.argwhere(~np.isfinite(result))[0]
            block = [block for block in self.blocks for _ in range(_width(block))][column]
            label = f'"{block.text}"' if isinstance(block, Expression) else "that is interpolated"
            raise InputError(
                f"the coefficient {label} is {result[row, column]} at "
                f"{describe_point(self.names, points[row])}; "
                "keep the parameters where it is defined"
            )
        return result


def _width(block: Expression | Interpolated) -> int:
    return 1 if isinstance(block, Expression) else block.count


@dataclass(frozen=True, eq=False)
class AffineCoefficients:
    """The coefficients of the Q operator terms, the F source terms and the L liftings.

    The solution is sum_l lifting_l g_l plus a part that is zero on the Dirichlet boundary. That
    part has P = F + Q L load terms: the sources, then the vector A_q g_l at F + q L + l.
    """

    operator: Coefficients
    source: Coefficients
    lifting: Coefficients

    def load(self, points: np.ndarray, theta: np.ndarray | None = None) -> np.ndarray:
        """(M, K) -> (M, P). `theta` is `operator(points)`, if the caller has it already."""
        source = self.source(points)
        if not self.lifting.count:
            return source
        if theta is None:
            theta = self.operator(points)
        lifted = -theta[:, :, None] * self.lifting(points)[:, None, :]
        return np.hstack([source, lifted.reshape(len(points), theta.shape[1] * lifted.shape[2])])
