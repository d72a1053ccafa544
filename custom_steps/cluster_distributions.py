"""Former names, until their uses are rewritten."""

from gibbsmith.custom_steps.cluster_labels import (
    ChineseRestaurant,
    ClustersRV,
    RestaurantRV,
    declare_clusters,
)

__all__ = ["ChineseRestaurant", "ClustersRV", "RestaurantRV", "declare_clusters"]
