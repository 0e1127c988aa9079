"""The values of the option `method`. To add one, write a subclass of `Method` and enter it in `METHODS`."""

from fractile._checks import check_choice
from fractile.demand.fit.methods.automatic import Automatic
from fractile.demand.fit.methods.published import Published
from fractile.demand.fit.recipe import Method
from fractile.demand.spec import Mix

METHODS: dict[str, Method] = {
    "auto": Automatic(),
    "glr": Published("glr", Mix(quantile="glr", superquantile="glr")),
    "mqr": Published("mqr", Mix(superquantile="mqr")),
    "sqr": Published("sqr", Mix(superquantile="sqr")),
    "shortfall": Published("shortfall", Mix(superquantile="shortfall")),
}


def method_for(option: str | Mix) -> Method:
    if isinstance(option, Mix):
        return Published(f"{option.mean}/{option.quantile}/{option.superquantile}", option)
    return METHODS[check_choice(option, "method", METHODS)]
