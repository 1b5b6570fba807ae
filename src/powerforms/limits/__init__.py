"""What a plan must respect: ratings, voltage limits, and the base class for limits of your own."""
